"""Loads `lineitem` from a shard into PostgreSQL, beside psql's `\\copy` of its CSV file."""

import shutil
from pathlib import Path

import postgres
from harness import Bench, Job, measure

# The types that a load gives the shard's columns, so that both fill the same table.
TABLE = """CREATE TABLE lineitem (
    l_orderkey bigint, l_partkey bigint, l_suppkey bigint, l_linenumber bigint, l_quantity bigint,
    l_extendedprice numeric(15,2), l_discount numeric(15,2), l_tax numeric(15,2),
    l_returnflag text, l_linestatus text, l_shipdate date, l_commitdate date, l_receiptdate date,
    l_shipinstruct text, l_shipmode text, l_comment text)"""

DECIMALS = [f"--type={name}=decimal(15,2)" for name in ("l_extendedprice", "l_discount", "l_tax")]

# Depends on every value of every row, and not on their order.
DIGEST = "SELECT count(*), sum(hash_record_extended(lineitem, 0)) FROM lineitem"


def run(bench: Bench) -> None:
    csv, store = bench.data("lineitem.csv"), bench.work / "load-store"
    shutil.rmtree(store, ignore_errors=True)
    measure([bench.tpersist, "ingest", store, "lineitem", csv, "--key", "l_orderkey,l_linenumber", *DECIMALS])
    digests: list[str] = []
    with postgres.server() as server:

        def reset(*more: str) -> None:
            server.sql("SET client_min_messages = error", "DROP TABLE IF EXISTS lineitem, _tpersist_progress", *more)
            server.sql("CHECKPOINT")

        def check(_: Path) -> None:
            digests.append(server.sql(DIGEST))

        samples = bench.compare(
            {
                "tpersist": Job(
                    lambda _: [bench.tpersist, "load", store, "lineitem", "--to", server.url], lambda _: reset(), check
                ),
                "psql": Job(
                    lambda _: server.psql(f"\\copy lineitem FROM '{csv}' CSV HEADER"), lambda _: reset(TABLE), check
                ),
            }
        )
    shutil.rmtree(store)
    if len(set(digests)) != 1:
        raise RuntimeError(f"the loaded table differs from the copied one: {digests}")
    bench.ratio("Load lineitem into PostgreSQL, against psql's \\copy", samples["tpersist"], samples["psql"], 1.0)
    bench.memory("Load lineitem into PostgreSQL", samples["tpersist"])
