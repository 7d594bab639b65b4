"""A large file into sorted, durable parts, and back out."""

import json
import random
import string
from pathlib import Path

from harness import Bench, Command, Job, measure, on_one_core
from lineitem import check_parts, ingest, parts_of

FETCH = """
import duckdb, sys
db = duckdb.connect(config={"threads": 2})
db.execute("set enable_progress_bar = false")
print(sum(batch.num_rows for batch in db.read_parquet(sys.argv[1:]).to_arrow_reader()))
"""

SORT_RANDOM = """
import duckdb, os, sys
os.makedirs(sys.argv[2])
db = duckdb.connect(config={"threads": 2, "memory_limit": "256MiB", "temp_directory": sys.argv[2] + "/tmp"})
db.read_csv(sys.argv[1]).order("key").to_parquet(sys.argv[2] + "/out.parquet", compression="zstd")
os.fsync(os.open(sys.argv[2] + "/out.parquet", os.O_RDONLY))
"""


def random_keys(bench: Bench) -> Path:
    """Ten million rows of a random string key, a number and a random string value."""
    path = bench.work / "random-keys.csv"
    if not path.exists():
        rng, letters = random.Random(1), bytes(string.ascii_lowercase.encode()[byte % 26] for byte in range(256))
        with open(path.with_suffix(".draft"), "w") as file:
            file.write("key,timestamp,value\n")
            for _ in range(100):
                text = rng.randbytes(2_000_000).translate(letters).decode()
                cuts = range(0, len(text), 20)
                file.writelines(f"{text[i : i + 10]},{rng.getrandbits(40)},{text[i + 10 : i + 20]}\n" for i in cuts)
        path.with_suffix(".draft").rename(path)
    return path


def run(bench: Bench) -> None:
    csv = bench.data("lineitem.csv")

    def ours(*flags: str) -> Job:
        return Job(lambda out: ingest(bench, out, csv, *flags), check=lambda out: check_parts(bench, out, csv))

    def peer(name: str) -> Job:
        return Job(lambda out: bench.peer(name, csv, out))

    def one_worker(out: Path) -> Command:
        return on_one_core(ingest(bench, out, csv, "--checkpoint-rows", "0", workers=1))

    def delayed(milliseconds: int) -> Job:
        return Job(lambda out: bench.job("slow-blobs", out, f"{milliseconds}:{csv}"))

    whole = ("--checkpoint-rows", "0")
    peers = ["duckdb-sort-256m", "duckdb-sort", "polars-sort", "delta-append"]
    jobs = {"ours": ours(*whole), **{name: peer(name) for name in peers}, "checkpoints": ours()}
    took = bench.compare({**jobs, "one core": Job(one_worker)})
    for name, target in zip(peers[:3], [0.3, 0.5, 1], strict=True):
        bench.ratio(f"lineitem as one timestamp / {name}", took["ours"], took[name], target)
    sizes = took["ours"].stored_mib, took["duckdb-sort"].stored_mib
    bench.record("Bytes stored / DuckDB's", "{:.0f} against {:.0f} MiB".format(*sizes), sizes[0] / sizes[1], 1.15)
    bench.ratio("lineitem with checkpoints / delta-append", took["checkpoints"], took["delta-append"], 1)
    bench.speed_up("lineitem", took["ours"], took["one core"], 1.7)

    compact = Job(
        lambda out: [bench.tpersist, "compact", out, "s"],
        prepare=lambda out: measure(ingest(bench, out, csv, *whole)),
        check=lambda out: check_parts(bench, out, csv),
    )
    small, vec = ("--memory", "128MiB"), ("--buffer", "vec")
    variants = {
        "Arrow, 128": ours(*whole, *small),
        "Vec, 256": ours(*whole, *vec),
        "Vec, 128": ours(*whole, *vec, *small),
    }
    once = bench.compare({**variants, "compact": compact}, rounds=1)
    for name, sample in [("Arrow, 256", took["ours"]), *((name, once[name]) for name in variants)]:
        bench.memory(f"lineitem, buffer {name}", sample, int(name[-3:]))
    bench.ratio("Vec buffer / Arrow buffer", once["Vec, 256"], took["ours"])
    both = took["ours"].seconds + once["compact"].seconds
    bench.record("Ingest and full compaction / duckdb-sort-256m", f"{both:.2f} s", both / took[peers[0]].seconds)
    prompt, slow = bench.compare({"0 ms": delayed(0), "50 ms": delayed(50)}).values()
    measured = f"{slow.seconds:.2f} s against {prompt.seconds:.2f} s"
    bench.record("Speed kept with 50 ms a blob call", measured, prompt.seconds / slow.seconds, 0.7, True)

    store = bench.work / "snapshot"
    with bench.scratch(store):
        measure(ingest(bench, store, csv, *whole))
        fetch = Job(lambda _: bench.python(FETCH, *parts_of(bench, store)))
        read = bench.compare({"ours": Job(lambda _: bench.job("snapshot", store, "256")), "duckdb": fetch})
    assert json.loads(read["ours"].output.splitlines()[0])["rows"] == int(read["duckdb"].output.split()[0])
    bench.ratio("Snapshot as Arrow / DuckDB fetching the parts", read["ours"], read["duckdb"], 1.2)

    keys = random_keys(bench)
    sort = Job(lambda out: ingest(bench, out, keys, *whole, key="key"), check=lambda out: check_parts(bench, out, keys))
    shape = bench.compare({"ours": sort, "duckdb": Job(lambda out: bench.python(SORT_RANDOM, keys, out))}, rounds=1)
    bench.ratio("Random string keys / DuckDB in 256 MiB", shape["ours"], shape["duckdb"])
