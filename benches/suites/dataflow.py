"""The sink inside a program: many updates, small commits, the fast exchange, and doing nothing."""

import json
import statistics

from harness import Bench, Job, Sample


def median(sample: Sample, figure: str) -> float:
    return float(statistics.median(json.loads(line)[figure] for line in sample.output.splitlines()))


def run(bench: Bench) -> None:
    def job(name: str, argument: str = "") -> Job:
        return Job(lambda out: bench.job(name, out, argument))

    def peer(name: str, count: int) -> Job:
        return Job(lambda out: bench.peer(name, str(count), out))

    took = bench.compare({name: job(name) for name in ["persist", "consolidate"]})
    bench.ratio("10 million updates / differential's consolidate", took["persist"], took["consolidate"], 1)

    ours = {"awaited": job("awaited", "5000"), "fused": job("fused", "50000")}
    # delta-rs slows down as its log grows, so it is timed at its best and over a longer run.
    short, long = "delta-rs, 100 commits", "delta-rs, 1000 commits"
    took = bench.compare({**ours, "SQLite": peer("commits-sqlite", 5000), short: peer("commits-delta", 100)})
    took |= bench.compare({long: peer("commits-delta", 1000)}, rounds=1)
    for name, other, target in [
        ("awaited", "SQLite", 0.6),
        ("awaited", short, 30),
        ("awaited", long, 30),
        ("fused", "SQLite", 2),
    ]:
        rate, theirs = median(took[name], "rate"), statistics.median(map(float, took[other].output.split()))
        measured = f"{rate:,.0f} against {theirs:,.0f} a second"
        bench.record(f"Rate of 100-row epochs, {name} / {other}", measured, rate / theirs, target, at_least=True)
    for percentile in ["p50", "p99"]:
        bench.record(f"Awaited commit, {percentile} in ms", "", median(took["awaited"], f"{percentile}_ms"))

    took = bench.compare({"fixed": job("exchange", "fixed"), "default": job("exchange")})
    bench.ratio("abomonation exchange / timely's own", took["fixed"], took["default"])

    idle = bench.compare({"idle": job("idle")}, rounds=1)["idle"]
    bench.record(
        "Idle source and sink, % of a core", "start and end included", 100 * idle.cpu_seconds / idle.seconds, 1
    )
