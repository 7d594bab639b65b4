"""Changes to a large table, and a run with nothing to do."""

import shutil
from pathlib import Path

from harness import Bench, Job, measure
from lineitem import check_parts, ingest

UPSERT = ("--mode", "upsert")


def run(bench: Bench) -> None:
    csv, changes, small = bench.data("lineitem.csv"), bench.data("changes.csv"), bench.work / "small"
    ours, theirs = bench.work / "table", bench.work / "delta"
    with bench.scratch(ours), bench.scratch(theirs), bench.scratch(small):
        measure(ingest(bench, ours, csv, *UPSERT))
        measure(ingest(bench, small, changes, *UPSERT))
        measure(bench.peer("delta-append", csv, theirs))

        def check(out: Path) -> None:
            check_parts(bench, out, csv, changes)

        upsert = Job(lambda out: ingest(bench, out, changes, *UPSERT), lambda out: shutil.copytree(ours, out), check)
        merge = Job(lambda out: bench.peer("delta-merge", changes, out), lambda out: shutil.copytree(theirs, out))
        reruns = {
            "rerun": Job(lambda _: ingest(bench, ours, csv, *UPSERT)),
            "small rerun": Job(lambda _: ingest(bench, small, changes, *UPSERT)),
        }
        took = bench.compare({"upsert": upsert, "delta-merge": merge, **reruns})
    bench.ratio("Upsert of changes.csv / delta-merge", took["upsert"], took["delta-merge"], 0.2)
    bench.memory("Upsert of changes.csv", took["upsert"])
    large, little = (took[name].seconds * 1000 for name in reruns)
    bench.record(
        "Rerun with nothing new, lineitem / a hundredth", f"{large:.0f} against {little:.0f} ms", large / little, 2
    )
