"""The job "revenue" at ten times the size, in the same memory. It takes 20 GiB of disk."""

import statistics

from harness import Bench, measure
from revenue_runs import ORDERS, PEAK_MIB, first_epoch, job, median_epoch, resume


def run(bench: Bench) -> None:
    folder, loads, starts, epochs = bench.work / "revenue", [], [], []
    for size in (ORDERS, 10 * ORDERS):
        with bench.scratch(folder):
            loads.append(measure(job(bench, folder, size=size)))
            runs = [measure(resume(bench, folder, size, 20, size + 20_000 * n)) for n in range(5)]
        starts.append(statistics.median(map(first_epoch, runs)))
        epochs.append(statistics.median(map(median_epoch, runs)))
    bench.ratio("Revenue, load of ten times the orders / one times", loads[1], loads[0], 13)
    for name, (small, large) in {"start to first durable epoch": starts, "a small epoch": epochs}.items():
        measured = f"{1000 * large:.0f} ms against {1000 * small:.0f} ms"
        bench.record(f"Revenue, {name} at ten times / one times", measured, large / small, 2)
    peak = max(sample.peak_mib for sample in [*loads, *runs])
    bench.record("Revenue at ten times: peak MiB", "", peak, PEAK_MIB)
