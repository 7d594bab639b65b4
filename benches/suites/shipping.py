"""TPC-H's query 3 as a job, under inserts and deletes, checked against DuckDB after each. See `jobs/shipping.rs`."""

import statistics
import sys
from pathlib import Path

import duckdb
from harness import Bench, Sample, measure

KEYS = {"customer": "c_custkey", "orders": "o_orderkey", "lineitem": "l_orderkey,l_linenumber"}
REFRESHES = 5

# Refresh `n` adds the orders of lot `n`, and deletes those of lot 500 + `n`: a thousandth each, with their lines.
LOT = "hash({0}_orderkey) % 1000"
PRESENT = f"({LOT} < {{1}} or {LOT} >= {REFRESHES}) and not {LOT} between 500 and 499 + {{1}}"

QUERY = """
select l_orderkey, o_orderdate, o_shippriority, sum(l_extendedprice * (1 - l_discount))
from '{folder}/customer.parquet', '{folder}/orders.parquet', '{folder}/lineitem.parquet'
where c_mktsegment = 'BUILDING' and c_custkey = o_custkey and l_orderkey = o_orderkey
  and o_orderdate < date '1995-03-15' and l_shipdate > date '1995-03-15' and {present}
group by all order by 1
"""


def ingest(bench: Bench, folder: Path, table: str, rows: str, gone: str = "false") -> None:
    changes = folder / "changes" / f"{table}-{len(list(folder.glob('changes/*')))}.parquet"
    duckdb.sql(f"select *, {gone} as gone from '{folder}/{table}.parquet' where {rows}").write_parquet(str(changes))
    flags = ["--key", KEYS[table], "--mode", "upsert", "--deleted-when", "gone"]
    measure([bench.tpersist, "ingest", folder / "store", table, changes, *flags])


def catch_up(bench: Bench, folder: Path, refreshes: int) -> tuple[Sample, Sample]:
    """Runs the job, checks its output, and has DuckDB compute the same from the start."""
    ours = measure(bench.job("shipping", folder / "store"))
    query = QUERY.format(folder=folder, present=PRESENT.format("o", refreshes))
    theirs = measure(bench.python("import duckdb, sys; duckdb.sql(sys.argv[1]).fetchall()", query))
    output = folder / "output.parquet"
    measure([bench.tpersist, "export", folder / "store", "shipping", "--output", output])
    stored = duckdb.sql(f"select #1, #2::date, #3, #4::decimal(38, 4) from '{output}' order by 1").fetchall()
    assert len(stored) > 10_000 and stored == duckdb.sql(query).fetchall()
    return ours, theirs


def run(bench: Bench) -> None:
    folder = bench.work / "shipping"
    with bench.scratch(folder):
        (folder / "changes").mkdir(parents=True)
        generator = Path(sys.executable).with_name("tpchgen-cli")
        measure([generator, "parquet", "-s", "1", "--tables", ",".join(KEYS), "--output-dir", folder])
        ingest(bench, folder, "customer", "true")
        changing = {"orders": "o", "lineitem": "l"}
        for table, prefix in changing.items():
            ingest(bench, folder, table, PRESENT.format(prefix, 0))
        first, _ = catch_up(bench, folder, 0)
        runs = []
        for number in range(REFRESHES):
            for table, prefix in changing.items():
                lot = LOT.format(prefix)
                ingest(bench, folder, table, f"{lot} in ({number}, {500 + number})", f"{lot} >= 500")
            runs.append(catch_up(bench, folder, number + 1))
    bench.memory("TPC-H query 3, first run", first)
    ours, theirs = (statistics.median(run[side].seconds for run in runs) for side in (0, 1))
    measured = f"{ours:.2f} s against {theirs:.2f} s"
    bench.record("TPC-H query 3, restart and a refresh / DuckDB from the start", measured, ours / theirs)
