"""Shards that live long: many commits, endless updates, and collections far over the budget."""

import json
from functools import partial

from harness import MIB, Bench, Job, measure


def run(bench: Bench) -> None:
    took = bench.compare({name: Job(partial(bench.job, name)) for name in ["history", "retention"]}, rounds=1)
    early, late = json.loads(took["history"].output)
    for name in ["commit", "open"]:
        measured = f"{late[f'{name}_ms']:.2f} against {early[f'{name}_ms']:.2f} ms"
        bench.record(
            f"One {name} after 100,000 commits / after 1,000", measured, late[f"{name}_ms"] / early[f"{name}_ms"], 2
        )
    for name, target in [("parts", 40), ("records", 520)]:
        bench.record(f"Most {name} after 100,000 commits", f"{early[name]} after 1,000", late[name], target)

    retention = json.loads(took["retention"].output)
    peaks = [peak / MIB for peak in retention["peaks"]]
    measured = f"{', '.join(f'{peak:.0f}' for peak in peaks)} MiB, of {retention['written'] / MIB:.0f} written"
    bench.record("Peak disk under retention, last quarter / first", measured, peaks[-1] / peaks[0], 1.25)

    store = bench.work / "large"
    with bench.scratch(store):
        for name, version, updates in [("first run", 0, 5_000_000), ("restart", 0, 0), ("1% changed", 1, 100_000)]:
            sample = measure(bench.job("correct", store, json.dumps({"version": version})))
            assert json.loads(sample.output)["updates"] == updates
            bench.memory(f"Self-correction of 690 MiB, {name}", sample, 64)
        snapshot = measure(bench.job("snapshot", store, "64"))
        assert json.loads(snapshot.output)["rows"] == 5_000_000
        bench.memory("Snapshot of it", snapshot, 64)
        bench.memory("Compaction of it", measure([bench.tpersist, "compact", store, "s", "--memory", "64MiB"]), 64)
