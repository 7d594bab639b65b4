"""Ingests a CSV file, and has DuckDB check the parts against it."""

import json
from pathlib import Path

from harness import Bench, Command, measure

KEY = "l_orderkey,l_linenumber"

# A sum of row hashes, weighted by diffs, stands for a multiset. The file is read as the parts' types.
CHECK = """
import duckdb, sys
files, parts = sys.argv[1].split("\\n"), sys.argv[2:]
db = duckdb.connect(config={"memory_limit": "4GB"})
stored = db.read_parquet(parts)
types = {name: str(kind) for name, kind in zip(stored.columns[:-2], stored.types)}
row = f"hash({', '.join(types)})::hugeint"
source = db.read_csv(files[0], header=True, columns=types)
if len(files) > 1:
    changes = db.read_csv(files[1], header=True, columns=types)
    source = db.sql("from source anti join changes using (l_orderkey, l_linenumber) union all from changes")
expected = source.aggregate(f"count(*), sum({row})").fetchall()
assert stored.aggregate(f"sum(_diff), sum({row} * _diff)").fetchall() == expected
"""


def ingest(bench: Bench, store: Path, csv: Path, *flags: str, key: str = KEY, workers: int = 2) -> Command:
    return [bench.tpersist, "ingest", store, "s", csv, "--key", key, "--workers", str(workers), *flags]


def parts_of(bench: Bench, store: Path) -> list[Path]:
    info = json.loads(measure([bench.tpersist, "inspect", store, "s", "--json"]).output)
    return [store / part["path"] for part in info["parts"]]


def check_parts(bench: Bench, store: Path, csv: Path, *changes: Path) -> None:
    """Checks that shard `s` holds the file's rows, with those of `changes` in place of their keys'."""
    measure(bench.python(CHECK, "\n".join(map(str, [csv, *changes])), *parts_of(bench, store)))
