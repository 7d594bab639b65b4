"""Each module has `run(bench)`, which measures some jobs and records their results."""
