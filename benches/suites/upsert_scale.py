"""Upserts at ten times the size: the first, of all rows, and then some of 100 random keys."""

import random
from pathlib import Path

from harness import Bench, measure, summarize
from lineitem import check_parts, ingest

UPSERT = ("--mode", "upsert")
KEYS = 100
SMALL_UPSERTS = 15


def small_changes(changes: Path, folder: Path) -> list[Path]:
    """Files that each change some random rows, and one of them all, which comes last."""
    header, *lines = changes.read_text().splitlines(keepends=True)
    chosen = random.Random(1).sample(lines, KEYS * SMALL_UPSERTS)
    files = [chosen[start : start + KEYS] for start in range(0, len(chosen), KEYS)] + [chosen]
    paths = [folder / f"changes-{number}.csv" for number in range(len(files))]
    for path, own in zip(paths, files, strict=True):
        path.write_text(header + "".join(own))
    return paths


def run(bench: Bench) -> None:
    first, small, folder = [], [], bench.work / "upserted"
    for scale in (1, 10):
        csv, store = bench.data("lineitem.csv", scale), folder / "store"
        with bench.scratch(folder):
            first.append(measure(ingest(bench, store, csv, *UPSERT)))
            *files, everything = small_changes(bench.data("changes.csv", scale), folder)
            small.append(summarize([measure(ingest(bench, store, file, *UPSERT)) for file in files]))
            check_parts(bench, store, csv, everything)
    bench.ratio("Ten times the rows, first upsert", first[1], first[0], 13)
    bench.memory("Ten times the rows, first upsert", first[1])
    bench.ratio("Upsert of 100 random keys, into 60 million rows / into 6", small[1], small[0], 2)
