"""Ten times the rows in the same budget. It needs about 30 GB of disk."""

from harness import Bench, Job
from lineitem import check_parts, ingest


def run(bench: Bench) -> None:
    def job(scale: int, flags: tuple[str, ...]) -> Job:
        csv = bench.data("lineitem.csv", scale)
        return Job(lambda out: ingest(bench, out, csv, *flags), check=lambda out: check_parts(bench, out, csv))

    for name, flags, target in [
        ("one timestamp", ("--checkpoint-rows", "0"), 12),
        ("first upsert", ("--mode", "upsert"), 13),
    ]:
        took = bench.compare({"1": job(1, flags), "10": job(10, flags)})
        bench.ratio(f"Ten times the rows, {name}", took["10"], took["1"], target)
        bench.memory(f"Ten times the rows, {name}", took["10"])
