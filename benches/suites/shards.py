"""Many busy shards in one process, each with a sink of its own."""

import json
from functools import partial

from harness import Bench, Job


def run(bench: Bench) -> None:
    jobs = {count: Job(partial(bench.job, "shards", argument=count)) for count in ["100", "1000"]}
    took = bench.compare(jobs, rounds=1)
    few, many = (json.loads(sample.output) for sample in took.values())
    measured = f"{many['threads']} against {few['threads']}"
    bench.record("Most threads with 1,000 busy shards / with 100", measured, many["threads"] / few["threads"], 1.25)
    bench.record("Commits a second to 1,000 busy shards", f"{few['rate']:,.0f} to 100", many["rate"])
    peaks = [sample.peak_mib for sample in took.values()]
    measured = f"{peaks[1]:.0f} MiB against {peaks[0]:.0f}"
    bench.record("KiB for each further busy shard", measured, (peaks[1] - peaks[0]) * 1024 / 900)
