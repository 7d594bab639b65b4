"""The three modes that merge with the shard, on two workers and on one. Each finds that 1% of the rows differ."""

import json
import shutil
from collections.abc import Callable
from pathlib import Path

from harness import Bench, Command, Job, Sample, measure, on_one_core
from lineitem import check_parts, ingest


def compare(
    bench: Bench, name: str, store: Path, command: Callable[[Path, int], Command], check: Callable[[Path], None]
) -> dict[str, Sample]:
    def copy(out: Path) -> None:
        shutil.copytree(store, out)

    two, one = Job(lambda out: command(out, 2), copy, check), Job(lambda out: on_one_core(command(out, 1)), copy)
    took = bench.compare({"2": two, "1": one})
    bench.speed_up(name, took["2"], took["1"], 1.7)
    return took


def run(bench: Bench) -> None:
    csv, store = bench.data("lineitem.csv"), bench.work / "merging"

    def again(mode: str) -> Callable[[Path, int], Command]:
        return lambda out, workers: ingest(bench, out, csv, "--mode", mode, "--checkpoint-rows", "0", workers=workers)

    with bench.scratch(store):
        measure(ingest(bench, store, csv, "--checkpoint-rows", "0"))
        measure(ingest(bench, store, bench.data("changes.csv"), "--mode", "upsert"))
        measure([bench.tpersist, "reset", store, "s"])
        for mode in ["upsert", "overwrite"]:
            name = f"lineitem again, {mode}"
            bench.memory(name, compare(bench, name, store, again(mode), lambda out: check_parts(bench, out, csv))["2"])

    def correct(out: Path, workers: int) -> Command:
        return bench.job("correct", out, json.dumps({"version": 1, "workers": workers}))

    with bench.scratch(store):
        measure(bench.job("correct", store, "{}"))
        for sample in compare(bench, "Self-correction of 690 MiB", store, correct, lambda _: None).values():
            assert all(json.loads(line)["updates"] == 100_000 for line in sample.output.splitlines())
