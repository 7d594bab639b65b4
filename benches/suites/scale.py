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
    # Each of these takes minutes.
    targets = {"duckdb-sort-256m": 0.4, "duckdb-sort": 0.8}
    for name, theirs in bench.compare({name: peer(name) for name in targets}, rounds=1).items():
        bench.ratio(f"60 million rows / {name}", took["10"], theirs, targets[name])
