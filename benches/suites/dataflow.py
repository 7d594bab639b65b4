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
    took = bench.compare({**ours, "SQLite": peer("commits-sqlite", 5000), "delta-rs": peer("commits-delta", 100)})
    rates = {name: statistics.median(map(float, took[name].output.split())) for name in ["SQLite", "delta-rs"]}
    for name, other, target in [("awaited", "SQLite", 0.4), ("awaited", "delta-rs", 30), ("fused", "SQLite", 2)]:
        rate = median(took[name], "rate")
        measured = f"{rate:,.0f} against {rates[other]:,.0f} a second"
        bench.record(f"Rate of 100-row epochs, {name} / {other}", measured, rate / rates[other], target, at_least=True)
    for percentile in ["p50", "p99"]:
        bench.record(f"Awaited commit, {percentile} in ms", "", median(took["awaited"], f"{percentile}_ms"))

    took = bench.compare({"fixed": job("exchange", "fixed"), "default": job("exchange")}, rounds=1)
    bench.ratio("abomonation exchange / timely's own", took["fixed"], took["default"])

    idle = bench.compare({"idle": job("idle")}, rounds=1)["idle"]
    bench.record(
        "Idle source and sink, % of a core", "start and end included", 100 * idle.cpu_seconds / idle.seconds, 1
    )
