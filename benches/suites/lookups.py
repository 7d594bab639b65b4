"""Keyed reads of an ingested shard of 20 million rows, on one core."""

import json

import duckdb
from harness import Bench, measure

ROWS = 20_000_000


def run(bench: Bench) -> None:
    folder = bench.work / "lookups"
    with bench.scratch(folder):
        folder.mkdir()
        table, store = folder / "orders.parquet", folder / "store"
        columns = "id, 'customer ' || hash(id) % 2000000 as name, (hash(-id) % 1000000)::bigint as amount"
        duckdb.sql("set enable_progress_bar = false")
        duckdb.sql(f"select {columns} from range({ROWS}) as ids(id)").write_parquet(str(table))
        measure([bench.tpersist, "ingest", store, "s", table, "--key", "id"])
        rates = json.loads(measure(["taskset", "-c", "0", *bench.job("lookups", store, str(ROWS))]).output)
        cold = measure([bench.tpersist, "get", store, "s", "12345678"])
    bench.record("Lookups a second, one key to a call", "", rates["single"], 20_000, at_least=True)
    bench.record("Lookups a second, 1,000 keys to a call", "", rates["many"], 20_000, at_least=True)
    bench.record("`tpersist get`, ms", f"{cold.peak_mib:.0f} MiB", cold.seconds * 1000)
