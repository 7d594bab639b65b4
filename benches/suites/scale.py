"""Ten times the rows in the same budget. It needs about 30 GB of disk, and DuckDB 16 GB of memory."""

from harness import Bench, Job
from lineitem import check_parts, ingest


def run(bench: Bench) -> None:
    def ours(scale: int) -> Job:
        csv = bench.data("lineitem.csv", scale)
        whole = ("--checkpoint-rows", "0")
        return Job(lambda out: ingest(bench, out, csv, *whole), check=lambda out: check_parts(bench, out, csv))

    def peer(name: str) -> Job:
        return Job(lambda out: bench.peer(name, bench.data("lineitem.csv", 10), out))

    took = bench.compare({"1": ours(1), "10": ours(10)})
    bench.ratio("Ten times the rows, one timestamp", took["10"], took["1"], 11)
    bench.memory("Ten times the rows, one timestamp", took["10"])
    for name, target in {"duckdb-sort-256m": 0.4, "duckdb-sort": 0.8}.items():
        try:
            # Each of these takes minutes.
            bench.ratio(f"60 million rows / {name}", took["10"], bench.compare({name: peer(name)}, 1)[name], target)
        except RuntimeError as error:
            if "OutOfMemoryException" not in str(error):
                raise
            bench.record(f"60 million rows, our seconds; {name}", "ran out of memory", took["10"].seconds)
