"""Captures pgbench's tables, beside PostgreSQL's own logical replication into a second server."""

import csv
import os
import statistics
import subprocess
import sys
from pathlib import Path

import postgres
from harness import Bench, Command, Sample, describe, measure, summarize
from postgres import Postgres

SCALE = 10
BACKLOG = 200_000
RATE = 500

# Each table, with a column whose sum must agree.
TABLES = {
    "pgbench_accounts": "abalance",
    "pgbench_branches": "bbalance",
    "pgbench_tellers": "tbalance",
    "pgbench_history": "delta",
}

# So that the subscriber's time has no waiting for its workers to start.
PROMPT = [
    "wal_retrieve_retry_interval=10ms",
    "max_sync_workers_per_subscription=4",
    "max_logical_replication_workers=6",
]

# At random moments: how long until all that is committed has been acknowledged, which follows its being durable.
DELAYS = """DO $$ DECLARE committed pg_lsn; started timestamptz; delays text := '';
    BEGIN PERFORM pg_sleep(2); FOR sample IN 1..150 LOOP
        COMMIT; PERFORM pg_sleep(random() / 5);
        committed := pg_current_wal_flush_lsn(); started := clock_timestamp();
        WHILE (SELECT confirmed_flush_lsn < committed FROM pg_replication_slots WHERE slot_name = 'ours') LOOP
            PERFORM pg_sleep(0.002);
        END LOOP;
        delays := delays || ' ' || extract(epoch FROM clock_timestamp() - started) * 1000;
    END LOOP; PERFORM set_config('bench.delays', delays, false); END $$"""


def until(condition: str) -> str:
    """Waits on the server. One long transaction would keep it from pruning old rows, and so slow it down."""
    return f"DO $$ BEGIN WHILE NOT ({condition}) LOOP COMMIT; PERFORM pg_sleep(0.02); END LOOP; END $$"


def pgbench(server: Postgres, *arguments: str) -> Command:
    return [postgres.program("pgbench"), *arguments, server.url]


def capture(bench: Bench, store: Path, source: Postgres) -> Command:
    return [bench.tpersist, "cdc", store, "--from", source.url, "--slot", "ours", "--table", *TABLES]


def timed(command: Command, *servers: Postgres) -> Sample:
    for server in servers:
        server.sql("CHECKPOINT")
    os.sync()
    sample = measure(command)
    print(f"  {Path(command[0]).name}: {describe(sample)}, {sample.cpu_seconds:.1f} CPU s", file=sys.stderr)
    return sample


def check(bench: Bench, store: Path, servers: list[Postgres]) -> None:
    for table, column in TABLES.items():
        rows = csv.DictReader(measure([bench.tpersist, "export", store, table]).output.splitlines())
        values = [int(row[column]) for row in rows]
        theirs = {server.sql(f"SELECT count(*), coalesce(sum({column}), 0) FROM {table}") for server in servers}
        if theirs != {f"{len(values)}|{sum(values)}"}:
            raise RuntimeError(f"the shard {table} has {len(values)} rows with the sum {sum(values)}, not {theirs}")


def one_round(bench: Bench, store: Path, source: Postgres) -> list[Sample]:
    """Our first copy and theirs, and then our catching up and theirs, on the same backlog."""
    measure(pgbench(source, "-i", "-s", str(SCALE)))
    source.sql("ALTER TABLE pgbench_history REPLICA IDENTITY FULL")
    source.sql(f"CREATE PUBLICATION theirs FOR TABLE {', '.join(TABLES)}")
    with postgres.server(*PROMPT) as target:
        measure(pgbench(target, "-i", "-I", "dtp"))
        subscribe = f"CREATE SUBSCRIPTION theirs CONNECTION '{source.url}' PUBLICATION theirs"
        copied = until("SELECT bool_and(srsubstate IN ('f', 's', 'r')) FROM pg_subscription_rel")
        samples = [timed(capture(bench, store, source), source), timed(target.psql(subscribe, copied), source, target)]
        target.sql(until("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel"))
        target.sql("ALTER SUBSCRIPTION theirs DISABLE")
        source.sql(until("SELECT NOT bool_or(active) FROM pg_replication_slots"))

        source.sql("ALTER ROLE bench SET synchronous_commit = off")
        measure(pgbench(source, "-n", "-M", "prepared", "-c", "2", "-t", str(BACKLOG // 2)))
        source.sql("ALTER ROLE bench RESET synchronous_commit", "UPDATE pgbench_branches SET filler = 'end'")
        source.sql("VACUUM ANALYZE")
        applied = until("SELECT filler IS NOT NULL FROM pgbench_branches WHERE bid = 1")
        samples.append(timed(capture(bench, store, source), source))
        samples.append(timed(target.psql("ALTER SUBSCRIPTION theirs ENABLE", applied), source, target))
        check(bench, store, [source, target])
    return samples


def delays(bench: Bench, store: Path, source: Postgres) -> list[float]:
    """In milliseconds, while a capture follows pgbench at a steady rate."""
    commands = [
        [*capture(bench, store, source), "--follow"],
        pgbench(source, "-n", "-c", "4", "-R", str(RATE), "-T600"),
    ]
    running = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for command in commands]
    try:
        measured = source.sql("SET statement_timeout = '5min'", DELAYS, "SHOW bench.delays")
    finally:
        for process in running:
            process.kill()
            process.wait()
    return [float(word) for word in measured.split()]


def run(bench: Bench) -> None:
    store, rounds = bench.work / "cdc-store", []
    for number in range(bench.rounds):
        with postgres.server("wal_level=logical") as source, bench.scratch(store):
            rounds.append(one_round(bench, store, source))
            if number == 0:
                waited = delays(bench, store, source)
    our_copy, their_copy, our_backlog, their_backlog = (
        summarize(list(samples)) for samples in zip(*rounds, strict=True)
    )
    copy, backlog = f"Capture: first copy of {SCALE * 100_000:,} accounts", f"Capture: {BACKLOG:,} pgbench transactions"
    bench.ratio(f"{copy}, against logical replication", our_copy, their_copy, 0.7)
    bench.memory(copy, our_copy)
    bench.ratio(f"{backlog}, against logical replication", our_backlog, their_backlog, 0.7)
    bench.memory(backlog, our_backlog)
    spread = f"95th percentile {statistics.quantiles(waited, n=20)[-1]:.0f} ms, longest {max(waited):.0f} ms"
    bench.record(
        f"Capture at {RATE} transactions a second: median ms from commit to durable", spread, statistics.median(waited)
    )
