#!/usr/bin/env bash
# A view of a live database that is always right, while each of its stages is killed at random.
#
#   pgbench ─► database "bank" ─ tpersist cdc ─► job ─ tpersist load ─► database "reports"
#
# Usage: examples/live_bank.sh [SECONDS [BRANCHES]]
#
# It needs PostgreSQL's server programs, and starts a server of its own in a temporary folder. It builds
# `tpersist` and the job, unless BINARIES names a folder of cargo's that has them.
set -euo pipefail
seconds=${1:-30} branches=${2:-4}

cd "$(dirname "$0")/.."
if [[ -z ${BINARIES:-} ]]; then
  cargo build --locked --release --features cli --bin tpersist --example branch_balances
  BINARIES=${CARGO_TARGET_DIR:-target}/release
fi
binaries=$(realpath "$BINARIES")
# Debian keeps the server's programs out of the path.
for folder in /usr/lib/postgresql/*/bin; do PATH=$folder:$PATH; done

work=$(mktemp -d)
cd "$work"
server() { "$@"; }
if ((EUID == 0)); then # PostgreSQL refuses to run as root.
  chown nobody .
  server() { setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups "$@"; }
fi
clean_up() {
  touch stop
  server pg_ctl -D postgres -m immediate stop &>/dev/null || true
  wait
  rm -rf "$work"
}
trap clean_up EXIT
fail() { echo "FAILED: $*" >&2; touch failed; exit 1; }

echo "Starting PostgreSQL, with $branches branches of 100,000 accounts"
unset "${!PG@}" TPERSIST_CONSENSUS
export PGHOST=$work PGPORT=5432 PGUSER=bank PGDATABASE=postgres # A socket in our folder, and no network.
server initdb -D postgres -U bank -A trust -E UTF8 --locale=C --no-sync >/dev/null
server pg_ctl -D postgres -l postgres.log -w -o "-h '' -k '$work' -p $PGPORT -c wal_level=logical" start >/dev/null
sql() { psql -XqAt -v ON_ERROR_STOP=1 -d "$1" -c "$2"; }
createdb bank
createdb reports
pgbench -i -q -s "$branches" bank 2>/dev/null
sql bank "ALTER TABLE pgbench_history REPLICA IDENTITY FULL" # It has no key.

capture=("$binaries/tpersist" cdc data --from postgres:///bank
  --table pgbench_accounts pgbench_branches pgbench_tellers pgbench_history)
job=("$binaries/examples/branch_balances" data)
load=("$binaries/tpersist" load data balances --to postgres:///reports)

# Runs a stage again and again, each time until a kill -9 some 0.2 to 3 seconds later.
keep_killing() {
  local name=$1 status
  shift
  until [[ -e stop ]]; do
    status=0
    timeout --foreground -s KILL "$((200 + RANDOM % 2800))e-3" "$@" 2>"$name.log" || status=$?
    ((status == 137)) || fail "the $name ended by itself: $(cat "$name.log")"
    echo "$name" >>kills
  done
}

pgbench -n -c 2 -R 500 -T 86400 bank >/dev/null 2>&1 &
payments=$!
echo "Making the first copy, while payments go on"
"${capture[@]}"
"${job[@]}"
"${load[@]}"

echo "Following for $seconds s, and killing each stage at random"
stages=()
keep_killing capture "${capture[@]}" --follow & stages+=($!)
keep_killing job "${job[@]}" follow & stages+=($!)
keep_killing load "${load[@]}" --follow & stages+=($!)
for ((end = SECONDS + seconds; SECONDS < end; )); do
  sleep 0.5
  [[ ! -e failed ]] || exit 1
  report=$(sql reports "SELECT count(*) = $branches AND bool_and(paid = booked) AND sum(held) = sum(booked),
    sum(booked) FROM balances")
  [[ $report == t\|* ]] || fail "the books do not balance in the second database: $report"
  echo "  the books balance, at ${report#t|}"
done
touch stop
kill "$payments"
for stage in "${stages[@]}"; do wait "$stage"; done
until [[ $(sql postgres "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pgbench'") == 0 ]]; do
  sleep 0.1
done

echo "Catching up, after $(wc -l <kills) kills"
"${capture[@]}"
"${job[@]}"
"${load[@]}"

# If the changes of each time balance, then so do the contents at each time, also those that nobody looked at.
upper=$("$binaries/tpersist" inspect data balances --json | tr -d ' \n' | grep -o '"upper":\[[0-9]*' | tr -dc 0-9)
sql reports "CREATE TABLE changes (change jsonb)"
"$binaries/tpersist" tail data balances --from 0 --until "$upper" | sql reports "COPY changes FROM STDIN"
times=$(sql reports "SELECT bool_and(balances), count(*) FROM (
  SELECT bool_and(paid = booked) AND sum(diff * (held - booked)) = 0 AS balances
  FROM changes, jsonb_to_record(change) c(time bigint, diff bigint),
    jsonb_to_record(change -> 'row') r(booked bigint, paid bigint, held bigint) GROUP BY time) times")
[[ $times == t\|* ]] || fail "the books did not balance at some time"

wanted=$(sql bank "SELECT bid, bbalance, (SELECT coalesce(sum(delta), 0) FROM pgbench_history WHERE bid = b.bid),
  (SELECT sum(abalance) FROM pgbench_accounts WHERE bid = b.bid) FROM pgbench_branches b ORDER BY bid")
found=$(sql reports "SELECT branch, booked, paid, held FROM balances ORDER BY branch")
[[ $found == "$wanted" ]] || fail "the result is $found, and the query's is $wanted"
printf 'branch|booked|paid|held\n%s\n' "$found"
echo "The books balanced at all ${times#t|} times, and the result equals the query's."
