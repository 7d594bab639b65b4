"""The job "revenue" beside DBSP, beside a rebuild in memory, and as it ages. See `jobs/revenue.rs`."""

import json
import shutil
import statistics
from pathlib import Path

from harness import Bench, Job, Sample, measure, stored_mib
from revenue_runs import ORDERS, PEAK_MIB, dbsp, durable, first_epoch, job, median_epoch, resume, sums


def load(bench: Bench, ours: Path, theirs: Path) -> None:
    """Loads both, once, and leaves their folders for the restarts."""
    peer = measure([dbsp(), "load", theirs, str(ORDERS)])
    took = measure(job(bench, ours, size=ORDERS))
    expected = {name: json.loads(peer.output)[name] for name in ("output_sum", "output_weight")}

    def check(folder: Path) -> None:
        assert sums(bench, folder) == expected

    check(ours)
    bench.ratio("Revenue, load / DBSP", took, peer, 0.5)
    bench.record("Revenue, load: peak MiB", f"{stored_mib(ours):,.0f} MiB stored", took.peak_mib, PEAK_MIB)
    others = bench.compare(
        {
            "max": Job(lambda out: job(bench, out, size=ORDERS, max=True), check=check),
            "one": Job(lambda out: ["taskset", "-c", "0", *job(bench, out, size=ORDERS, workers=1)], check=check),
        },
        rounds=1,
    )
    bench.ratio("Revenue with max, load / DBSP", others["max"], peer)
    measured = f"{took.seconds:.1f} s against {others['one'].seconds:.1f} s"
    bench.record("Revenue, 2 workers over 1 on one core", measured, others["one"].seconds / took.seconds, 1.6, True)


def restart(bench: Bench, ours: Path, theirs: Path) -> None:
    before, changes = sums(bench, ours), {}

    def note_change(folder: Path) -> None:
        changes.update({name: value - before[name] for name, value in sums(bench, folder).items()})

    def copy_ours(out: Path) -> None:
        shutil.copytree(ours, out)

    took = bench.compare(
        {
            "job": Job(lambda out: resume(bench, out, ORDERS, 100), copy_ours, note_change),
            "dbsp": Job(
                lambda out: [dbsp(), "resume", out, str(ORDERS), str(ORDERS), "100", "1000"],
                lambda out: shutil.copytree(theirs, out),
            ),
        }
    )
    peer = [json.loads(line) for line in took["dbsp"].output.splitlines()]
    assert changes == {name: peer[0][name] for name in changes}
    bench.ratio("Revenue, restart and 100 epochs / DBSP", took["job"], took["dbsp"], 0.5)
    bench.record("Revenue, restart: peak MiB", "", took["job"].peak_mib, PEAK_MIB)

    # The first rebuild fills its output, so that the second only corrects it, as a restart would.
    for first in (ORDERS, ORDERS + 1000):
        plan = json.dumps({"size": ORDERS, "first": first, "rows": 1000})
        rebuilt = measure(bench.job("revenue-rebuilt", ours, plan))
    start = first_epoch(took["job"])
    for name, seconds, target in [
        ("DBSP", statistics.median(run["first_epoch_seconds"] for run in peer), 1),
        ("a rebuild", first_epoch(rebuilt), 0.02),
    ]:
        measured = f"{start:.3f} s against {seconds:.2f} s"
        bench.record(f"Revenue, start to first durable epoch / {name}", measured, start / seconds, target)


def age(bench: Bench, ours: Path) -> None:
    """Ten thousand epochs add half as many orders again."""
    before, took = stored_mib(ours), measure(resume(bench, ours, ORDERS, 10_000, first=ORDERS + 2000))
    times = durable(took)[0]
    epochs = [1000 * (later - earlier) for earlier, later in zip(times, times[1:], strict=False)]
    early, late = statistics.median(epochs[:2000]), statistics.median(epochs[-2000:])
    bench.record("Revenue, last 2,000 of 10,000 epochs / first", f"{late:.1f} ms against {early:.1f} ms", late / early)
    median, worst = median_epoch(took) * 1000, statistics.quantiles(epochs, n=100)[98]
    bench.record("Revenue, 99th percentile of those, ms", f"median {median:.1f}, longest {max(epochs):.0f}", worst)
    after = stored_mib(ours)
    measured = f"{after:,.0f} MiB against {before:,.0f} MiB"
    bench.record("Revenue, bytes stored for each order, after / before", measured, after / before / 1.5, 1.1)
    bench.record("Revenue, 10,000 epochs: peak MiB", "", took.peak_mib, PEAK_MIB)


def stream(bench: Bench, folder: Path) -> None:
    size = ORDERS // 10
    plan = {"size": size, "first": size, "epochs": 1000, "rows": 1000, "streamed": True}
    took = bench.compare(
        {
            "job": Job(lambda out: job(bench, out, **plan), lambda out: measure(job(bench, out, size=size))),
            "stock": Job(lambda _: bench.job("revenue-in-memory", folder, json.dumps(plan))),
        }
    )

    def rate(sample: Sample) -> float:
        runs = map(json.loads, sample.output.splitlines())
        return float(statistics.median(1000 / (run["durable"][-1] - run["began"]) for run in runs))

    ours, theirs = rate(took["job"]), rate(took["stock"])
    measured = f"{ours:,.0f} against {theirs:,.0f} epochs a second"
    bench.record("Revenue, epochs not awaited / differential in memory", measured, ours / theirs, 0.5, True)


def run(bench: Bench) -> None:
    ours, theirs = bench.work / "revenue", bench.work / "revenue-dbsp"
    with bench.scratch(ours), bench.scratch(theirs):
        load(bench, ours, theirs)
        restart(bench, ours, theirs)
        measure([bench.tpersist, "delete", ours, "rebuilt", "--yes"])
        age(bench, ours)
        stream(bench, ours)
