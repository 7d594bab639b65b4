"""Replays 1 GB of Airbyte messages from a file, beside DuckDB turning the same records into Parquet."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import duckdb
from harness import Bench, Job

RECORDS = 2_200_000
RECORDS_PER_STATE = 10_000
THREADS = 2

TEXT = {"type": "string"}
INSTANT = {"type": "string", "format": "date-time"}
MOMENT = "strftime(timestamp '2020-01-01' + to_seconds({}), '%Y-%m-%dT%H:%M:%S+00:00')"
WORDS = "['north', 'amber', 'river', 'stone', 'maple', 'quiet', 'harbor', 'willow', 'cedar', 'summit', 'field']"


def word(salt: int) -> str:
    return f"{WORDS}[1 + (hash(i, {salt}) % 11)::int]"


# Each field's JSON Schema, its type for DuckDB, and the SQL that makes its value in record `i`.
FIELDS: dict[str, tuple[dict[str, str], str, str]] = {
    "id": ({"type": "integer"}, "bigint", "i"),
    "uuid": (TEXT, "varchar", "md5(i::varchar)"),
    "created_at": (INSTANT, "timestamptz", MOMENT.format("(hash(i) % 100000000)::bigint")),
    "updated_at": (INSTANT, "timestamptz", MOMENT.format("100000000 + i")),
    "name": (TEXT, "varchar", f"{word(1)} || ' ' || {word(2)}"),
    "email": (TEXT, "varchar", f"{word(1)} || hash(i, 3) % 100000 || '@' || {word(4)} || '.example'"),
    "age": ({"type": "integer"}, "bigint", "18 + hash(i, 5) % 70"),
    "balance": ({"type": "number"}, "double", "(hash(i, 6) % 10000000) / 100"),
    "active": ({"type": "boolean"}, "boolean", "hash(i, 7) % 3 > 0"),
    "plan": (TEXT, "varchar", f"case when hash(i, 8) % 4 > 0 then {word(9)} end"),
    "note": (TEXT, "varchar", " || ' ' || ".join(word(salt) for salt in range(10, 20))),
    "address": (
        {"type": "object"},
        "json",
        f"{{street: hash(i, 20) % 900 || ' ' || {word(21)}, city: {word(22)}, zip: hash(i, 23) % 99999}}",
    ),
}

CONNECTOR = """case $1 in
spec) echo '{"type":"SPEC","spec":{"connectionSpecification":{}}}';;
check) echo '{"type":"CONNECTION_STATUS","connectionStatus":{"status":"SUCCEEDED"}}';;
read) exec cat "$(dirname "$0")/messages.jsonl";;
esac
"""

# DuckDB is told the types, as we are, and neither sorts nor removes duplicates.
PEER = """import duckdb, os, sys
messages, columns, out = sys.argv[1:]
os.makedirs(out)
duckdb.connect(config={"threads": %d}).sql(f'''copy (
    select unnest(record.data) from read_json('{messages}', format='newline_delimited',
        columns={{type: 'varchar', record: 'struct(data struct({columns}))'}}) where type = 'RECORD'
) to '{out}/out.parquet' (compression zstd)''')
os.fsync(os.open(f"{out}/out.parquet", os.O_RDONLY))
"""

DIGEST = (
    "select count(*), sum(hash(id, uuid, epoch_us(created_at), epoch_us(updated_at), name, email, age, balance,"
    " active, plan, note, address::varchar)) from read_parquet(?)"
)


def generate(messages: Path) -> None:
    data = ", ".join(f'"{name}": {value}' for name, (_, _, value) in FIELDS.items())
    record = f"{{type: 'RECORD', record: {{stream: 'users', data: {{{data}}}, emitted_at: 1700000000000 + i // 50}}}}"
    own = "{stream_descriptor: {name: 'users'}, stream_state: {id: i}}"
    state = f"{{type: 'STATE', state: {{type: 'STREAM', stream: {own}}}}}"
    after = f"case when (i + 1) % {RECORDS_PER_STATE} = 0 then chr(10) || to_json({state}) else '' end"
    partial = messages.with_suffix(".partial")
    duckdb.sql(
        f"copy (select to_json({record}) || {after} from range({RECORDS}) numbers(i))"
        f" to '{partial}' (format csv, header false, quote '', escape '')"
    )
    partial.rename(messages)


def run(bench: Bench) -> None:
    folder = bench.work / "airbyte"
    folder.mkdir(exist_ok=True)
    messages = folder / "messages.jsonl"
    if not messages.exists():
        print("generating messages", file=sys.stderr)
        generate(messages)
    assert messages.stat().st_size >= 10**9
    (folder / "connector").write_text(CONNECTOR)
    (folder / "config.json").write_text("{}")
    digests: list[Any] = []

    def check(parts: list[Path]) -> None:
        digests.append(duckdb.execute(DIGEST, [[str(part) for part in parts]]).fetchone())
        assert digests[-1][0] == RECORDS and digests[-1] == digests[0], digests

    def check_shard(store: Path) -> None:
        info = json.loads(subprocess.check_output([bench.tpersist, "inspect", store, "users", "--json"]))
        assert str(RECORDS - 1) in json.dumps(info["checkpoint"])
        check([store / part["path"] for part in info["parts"]])

    def ours(mode: str, key: str) -> Job:
        schema = {"properties": {name: field[0] for name, field in FIELDS.items()}}
        stream = {"name": "users", "json_schema": schema, "default_cursor_field": ["updated_at"]}
        entry = {"stream": stream, "sync_mode": "incremental", "destination_sync_mode": mode, "primary_key": [[key]]}
        catalog = folder / f"{mode}-{key}.json"
        catalog.write_text(json.dumps({"streams": [entry]}))
        options: list[str | Path] = ["--connector", f"sh '{folder}/connector'", "--config", folder / "config.json"]
        options += ["--catalog", catalog, "--workers", str(THREADS)]
        return Job(lambda out: [bench.tpersist, "airbyte", out, *options], check=check_shard)

    columns = ", ".join(f'"{name}" {field[1]}' for name, field in FIELDS.items())
    peer = Job(
        lambda out: [sys.executable, "-c", PEER % THREADS, messages, columns, out],
        check=lambda out: check([out / "out.parquet"]),
    )
    jobs = {
        "append": ours("append", "id"),
        "upsert, ascending keys": ours("append_dedup", "id"),
        "upsert, random keys": ours("append_dedup", "uuid"),
    }
    samples = bench.compare({"duckdb": peer, **jobs})
    for name in jobs:
        target = 1.1 if "random" in name else 1.5
        bench.ratio(f"Airbyte replay of 1 GB, {name}, against DuckDB", samples[name], samples["duckdb"], target)
        bench.memory(f"Airbyte replay, {name}", samples[name])
