"""Runs the benchmark suites, and prints each figure beside its target. `scripts/bench` sets it up."""

import argparse
import importlib
import json
import pkgutil
import sys
from dataclasses import asdict
from pathlib import Path

from harness import Bench, Result

SUITES = sorted(module.name for module in pkgutil.iter_modules([str(Path(__file__).with_name("suites"))]))


def row(result: Result) -> str:
    value = f"{result.value:,.0f}" if result.value >= 100 else f"{result.value:.2f}"
    target = "" if result.target is None else f"{'≥' if result.at_least else '≤'} {result.target:g}"
    return f"| {result.name} | {result.measured} | {value} | {target}{'' if result.is_met() else ', **missed**'} |"


def chart(results: list[Result], path: Path) -> None:
    import matplotlib

    matplotlib.use("svg")
    from matplotlib import pyplot

    shown = [result for result in results if result.charted and result.target is not None and result.target <= 2]
    pyplot.rcParams["svg.fonttype"] = "none"
    figure, axes = pyplot.subplots(figsize=(9, 0.8 + 0.34 * len(shown)), layout="constrained")
    colours = ["#2b6cb0" if result.is_met() else "#c05621" for result in shown]
    bars = axes.barh([result.name for result in shown], [result.value for result in shown], color=colours)
    axes.bar_label(bars, fmt="%.2f", label_type="center", color="white")
    axes.scatter([result.target or 0 for result in shown], range(len(shown)), marker="|", s=260, color="black")
    axes.invert_yaxis()
    axes.set_xlabel("Our time as a share of the peer's (mark: target)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--binaries", type=Path, default=Path("target/release"), help="the release build")
    parser.add_argument("--work", type=Path, default=Path("target/bench"), help="for data and output")
    parser.add_argument("--rounds", type=int, default=3, help="how often each job runs")
    parser.add_argument("--chart", type=Path, help="an SVG file for the latest ratios of every suite")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(sorted(unknown))}")

    arguments.work.mkdir(parents=True, exist_ok=True)
    bench = Bench(arguments.binaries.resolve(), arguments.work.resolve(), arguments.rounds)
    saved = {name: bench.work / f"{name}.json" for name in SUITES}
    print("| Job | Measured | Result | Target |\n|---|---|--:|---|")
    for name in arguments.suites or SUITES:
        print(name, file=sys.stderr)
        before = len(bench.results)
        importlib.import_module(f"suites.{name}").run(bench)
        print("\n".join(map(row, bench.results[before:])), flush=True)
        saved[name].write_text(json.dumps([asdict(result) for result in bench.results[before:]]))
    if arguments.chart:
        latest = [
            Result(**result) for path in saved.values() if path.exists() for result in json.loads(path.read_text())
        ]
        chart(latest, arguments.chart)
    sys.exit(0 if all(result.is_met() for result in bench.results) else 1)


if __name__ == "__main__":
    main()
