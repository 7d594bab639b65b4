"""Runs the job "revenue" and its peer, and reads what they print."""

import functools
import json
import statistics
import subprocess
from pathlib import Path

from harness import Bench, Command, Sample, measure

ORDERS = 20_000_000

# The most that a job may take with the default budget.
PEAK_MIB = 448


@functools.cache
def dbsp() -> Path:
    """Builds the peer, which takes about ten minutes the first time."""
    here = Path(__file__).resolve().parent
    target = here.parent / "target" / "dbsp"
    subprocess.run(["cargo", "build", "--locked", "--release", "--target-dir", target], cwd=here / "dbsp", check=True)
    return target / "release" / "revenue-dbsp"


def job(bench: Bench, folder: Path, **plan: int) -> Command:
    return bench.job("revenue", folder, json.dumps(plan))


def resume(bench: Bench, folder: Path, size: int, epochs: int, first: int | None = None) -> Command:
    """A restart, and awaited epochs of 1,000 orders."""
    return job(bench, folder, size=size, first=first or size, epochs=epochs, rows=1000)


def sums(bench: Bench, folder: Path) -> dict[str, int]:
    return dict(json.loads(measure(bench.job("revenue-sums", folder)).output))


def durable(sample: Sample) -> list[list[float]]:
    """For each round, the seconds from the start until each epoch was durable."""
    return [json.loads(line)["durable"] for line in sample.output.splitlines()]


def first_epoch(sample: Sample) -> float:
    return statistics.median(times[0] for times in durable(sample))


def median_epoch(sample: Sample) -> float:
    return statistics.median(b - a for times in durable(sample) for a, b in zip(times, times[1:], strict=False))
