"""Runs commands beside each other, and keeps what they measure."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

MIB = 1 << 20

# What a process may take beyond its memory budget.
ALLOWANCE_MIB = 48

Command = Sequence[str | Path]


@dataclass
class Sample:
    """One run of one process, or the medians of several with the highest peak."""

    seconds: float
    cpu_seconds: float
    peak_mib: float
    output: str
    stored_mib: float = 0.0


@dataclass
class Job:
    """A command, given a folder that it may fill. `prepare` and `check` are not timed."""

    command: Callable[[Path], Command]
    prepare: Callable[[Path], object] = lambda folder: None
    check: Callable[[Path], object] = lambda folder: None


@dataclass
class Result:
    name: str
    measured: str
    value: float
    target: float | None
    at_least: bool
    # Whether `value` is a ratio of times, which the chart can show.
    charted: bool

    def is_met(self) -> bool:
        if self.target is None:
            return True
        return self.value >= self.target if self.at_least else self.value <= self.target


def measure(command: Command) -> Sample:
    """Times a whole process from outside."""
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        start = time.perf_counter()
        # The peak of a child counts what its parent had, so a small process stands between them.
        launcher: Command = [sys.executable, "-S", Path(__file__).with_name("launch.py")]
        status = subprocess.run([*launcher, *command], stdout=output, stderr=errors).returncode
        output.seek(0)
        errors.seek(0)
        *said, usage = errors.read().decode(errors="replace").splitlines()
        if status != 0:
            raise RuntimeError(f"{command} failed after {time.perf_counter() - start:.1f} s: {said[-20:]} {usage}")
        seconds, cpu_seconds, peak_kib = map(float, usage.split())
        return Sample(seconds, cpu_seconds, peak_kib / 1024, output.read().decode())


def on_one_core(command: Command) -> Command:
    return ["taskset", "-c", str(min(os.sched_getaffinity(0))), *command]


def stored_mib(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / MIB


@dataclass
class Bench:
    """What a suite needs: programs, data, a way to compare, and a place for results."""

    binaries: Path
    work: Path
    rounds: int
    results: list[Result] = field(default_factory=list)

    @property
    def tpersist(self) -> Path:
        return self.binaries / "tpersist"

    def peer(self, job: str, *arguments: str | Path) -> Command:
        return [sys.executable, Path(__file__).with_name("peers.py"), job, *arguments]

    def job(self, name: str, folder: Path, argument: str = "") -> Command:
        """One of the library's jobs in `jobs/`."""
        return [self.binaries / "examples" / "bench-jobs", name, folder, argument]

    def python(self, program: str, *arguments: str | Path) -> Command:
        return [sys.executable, "-c", program, *arguments]

    @contextmanager
    def scratch(self, folder: Path) -> Iterator[None]:
        """Removes a folder before and after."""
        shutil.rmtree(folder, ignore_errors=True)
        try:
            yield
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def data(self, name: str, scale: int = 1) -> Path:
        """`lineitem.csv`, `changes.csv` or `flights.csv`, generated on first use."""
        folder = self.work / f"data-{scale}"
        if not (folder / "flights.csv").exists():
            print(f"generating data at scale {scale}", file=sys.stderr)
            subprocess.run(self.peer("data", folder, str(scale)), check=True, cwd=self.work)
        return folder / name

    def compare(self, jobs: dict[str, Job], rounds: int | None = None) -> dict[str, Sample]:
        """Runs the jobs in turn, round after round. Checks each one's output in the first round."""
        samples: dict[str, list[Sample]] = {name: [] for name in jobs}
        for number in range(rounds or self.rounds):
            for name, job in jobs.items():
                folder = self.work / "out"
                shutil.rmtree(folder, ignore_errors=True)
                job.prepare(folder)
                os.sync()
                sample = measure(job.command(folder))
                sample.stored_mib = stored_mib(folder)
                if number == 0:
                    job.check(folder)
                shutil.rmtree(folder, ignore_errors=True)
                samples[name].append(sample)
                print(f"  {name}: {describe(sample)}, {sample.cpu_seconds:.1f} CPU s", file=sys.stderr)
        return {name: summarize(all_rounds) for name, all_rounds in samples.items()}

    def record(
        self, name: str, measured: str, value: float, target: float | None = None, at_least: bool = False
    ) -> None:
        self.results.append(Result(name, measured, value, target, at_least, charted=False))

    def ratio(self, name: str, ours: Sample, theirs: Sample, target: float | None = None) -> None:
        """Records our time as a share of theirs."""
        measured = f"{describe(ours)} against {describe(theirs)}"
        self.results.append(Result(name, measured, ours.seconds / theirs.seconds, target, False, charted=True))

    def speed_up(self, name: str, two: Sample, one: Sample, target: float) -> None:
        """Records how many times as fast two workers are as one that is pinned to a core."""
        measured = f"{two.seconds:.2f} s against {one.seconds:.2f} s"
        self.record(f"{name}: 2 workers over 1 on one core", measured, one.seconds / two.seconds, target, True)

    def memory(self, name: str, ours: Sample, budget_mib: int = 256) -> None:
        """Records a peak against the budget and its allowance."""
        self.record(
            f"{name}: peak MiB",
            f"{ours.seconds:.1f} s, budget {budget_mib} MiB",
            ours.peak_mib,
            budget_mib + ALLOWANCE_MIB,
        )


def summarize(samples: list[Sample]) -> Sample:
    return Sample(
        statistics.median(sample.seconds for sample in samples),
        statistics.median(sample.cpu_seconds for sample in samples),
        max(sample.peak_mib for sample in samples),
        "".join(sample.output for sample in samples),
        samples[-1].stored_mib,
    )


def describe(sample: Sample) -> str:
    return f"{sample.seconds:.2f} s, {sample.peak_mib:.0f} MiB"
