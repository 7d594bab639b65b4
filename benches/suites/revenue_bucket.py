"""The job "revenue" on a store in a bucket, with 30 ms added to each call. See `jobs/bucket.rs`."""

import json
import statistics

from harness import Bench, measure
from revenue_runs import ORDERS, job, resume, sums


def run(bench: Bench) -> None:
    folder = bench.work / "revenue"
    plan = {"size": ORDERS, "first": ORDERS, "epochs": 100, "rows": 1000}
    far = json.loads(measure(bench.job("revenue-in-bucket", folder, json.dumps(plan))).output)
    with bench.scratch(folder):
        load, restart = measure(job(bench, folder, size=ORDERS)), measure(resume(bench, folder, ORDERS, 100))
        assert far["sums"] == sums(bench, folder)
    times = far["durable"]
    for name, ours, near in [("load", far["load"][-1], load), ("restart and 100 epochs", times[-1], restart)]:
        measured = f"{ours:.1f} s against {near.seconds:.1f} s"
        bench.record(f"Revenue in a bucket, {name} / in a folder", measured, ours / near.seconds)
    late = statistics.median(b - a for a, b in zip(times[-21:], times[-20:], strict=False))
    bench.record(
        "Revenue in a bucket, the last 20 epochs, ms", f"the first durable after {times[0]:.1f} s", 1000 * late
    )
