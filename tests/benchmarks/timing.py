"""What the benchmarks share."""

import statistics
import time


def seconds(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def report(work, figure):
    print(f"| {work} | {figure} |", flush=True)
