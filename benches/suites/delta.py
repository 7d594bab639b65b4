"""Delta tables in and out, beside delta-rs."""

import shutil
from pathlib import Path

from harness import Bench, Command, Job, measure
from lineitem import check_parts, ingest

UPSERT = ("--mode", "upsert")

# delta-rs says which files a table has, and a sum of row hashes stands for their rows.
SAME = """
import deltalake, duckdb, sys
ours, theirs = (duckdb.read_parquet(deltalake.DeltaTable(table).file_uris()) for table in sys.argv[1:])
row = ", ".join(f"{name}::{kind}" for name, kind in zip(ours.columns, ours.types))
digests = [rows.aggregate(f"count(*), sum(hash({row})::hugeint)").fetchall() for rows in (ours, theirs)]
assert digests[0] == digests[1], digests
"""


def run(bench: Bench) -> None:
    csv, changes, work = bench.data("lineitem.csv"), bench.data("changes.csv"), bench.work / "delta-suite"
    store, lake, written, merged = (work / name for name in ("store", "lake", "written", "merged"))

    def load(source: Path, out: Path) -> Command:
        return [bench.tpersist, "load", source, "s", "--to", out, "--format", "delta", "--workers", "2"]

    def same_as(theirs: Path, out: Path) -> None:
        measure(bench.python(SAME, out / "s", theirs))

    with bench.scratch(work):
        measure(ingest(bench, store, csv, *UPSERT))
        measure(bench.peer("delta-append", csv, written))
        took = bench.compare(
            {
                "load": Job(lambda out: load(store, out), check=lambda out: same_as(written, out)),
                "delta-append": Job(lambda out: bench.peer("delta-append", csv, out)),
                "ingest": Job(lambda out: ingest(bench, out, written), check=lambda out: check_parts(bench, out, csv)),
            }
        )
        measure(load(store, lake))
        measure(ingest(bench, store, changes, *UPSERT))
        shutil.copytree(written, merged)
        measure(bench.peer("delta-merge", changes, merged))
        change = Job(
            lambda out: load(store, out), lambda out: shutil.copytree(lake, out), lambda out: same_as(merged, out)
        )
        merge = Job(lambda out: bench.peer("delta-merge", changes, out), lambda out: shutil.copytree(written, out))
        took |= bench.compare({"change": change, "delta-merge": merge})
    bench.ratio("Load lineitem into Delta / delta-append", took["load"], took["delta-append"], 0.7)
    bench.ratio("Load a 1% change into Delta / delta-merge", took["change"], took["delta-merge"], 1)
    bench.memory("Load lineitem into Delta", took["load"])
    bench.memory("Load a 1% change into Delta", took["change"])
    bench.memory("Ingest lineitem from Delta", took["ingest"])
