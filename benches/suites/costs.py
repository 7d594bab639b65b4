"""Calls to storage for each commit, with few and with many workers, and a store of many shards."""

import json

from harness import Bench, Job


def run(bench: Bench) -> None:
    costs = bench.compare({"costs": Job(lambda out: bench.job("costs", out))}, rounds=1)["costs"]
    for case, figures in json.loads(costs.output).items():
        *others, (name, value) = figures.items()
        bench.record(f"{case}: {name}", ", ".join(f"{other} {figure:.3g}" for other, figure in others), value)
