"""Runs a command, and ends standard error with its seconds, CPU seconds and peak resident KiB."""

import os
import sys
import time

start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
peak_kib = usage.ru_maxrss / (1024 if sys.platform == "darwin" else 1)
print(f"\n{time.perf_counter() - start} {usage.ru_utime + usage.ru_stime} {peak_kib}", file=sys.stderr)
sys.exit(os.waitstatus_to_exitcode(status) != 0)
