"""Requests for each commit to a store that has its log in a bucket, and what those cost."""

import json

from harness import Bench, Job

# S3 Standard in us-east-1, in dollars for each request. Deletes are free.
PRICES = {"puts": 0.005 / 1000, "lists": 0.005 / 1000, "gets": 0.0004 / 1000}

SECONDS_A_MONTH = 30 * 24 * 3600


def run(bench: Bench) -> None:
    figures = json.loads(
        bench.compare({"bucket": Job(lambda out: bench.job("bucket", out))}, rounds=1)["bucket"].output
    )

    def requests(case: str) -> str:
        return ", ".join(f"{count:.3g} {kind}" for kind, count in figures[case].items())

    def dollars(case: str) -> float:
        return float(SECONDS_A_MONTH * sum(price * figures[case][kind] for kind, price in PRICES.items()))

    each = sum(figures["awaited"].values())
    bench.record("Requests for an awaited commit, with all upkeep", requests("awaited"), each, 2)
    bench.record("A month of one commit a second, in dollars", "", dollars("awaited"))
    bench.record(
        "Requests for a commit that is not awaited", requests("not awaited"), sum(figures["not awaited"].values()), 1
    )
    bench.record("An awaited commit with 30 ms for each request, in ms", "median", figures["median ms"], 60)
    bench.record("A month of an idle follower, in dollars", f"each second {requests('idle')}", dollars("idle"))
