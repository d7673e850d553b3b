"""Fair timing, and tables in Markdown."""

import itertools
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch


def median_seconds(
    contenders: dict[str, Callable[[], object]], rounds: int, calls: int = 1
) -> dict[str, float]:
    """Each one's median time for a call. They take turns, so that drift hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 2):
        for name, contender in contenders.items():
            start = time.perf_counter()
            for _ in range(calls):
                contender()
            times[name].append((time.perf_counter() - start) / calls)
    return {name: statistics.median(seconds[2:]) for name, seconds in times.items()}


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def peak_megabytes(work: Callable[[], object]) -> float:
    """This process's peak resident memory while `work` runs. Linux only."""
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    work()
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def in_parallel(function: Callable, jobs: Sequence[tuple]) -> list:
    """`function(*job)` for each job, on two single-threaded workers. Not for wall-clock times."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, torch.set_num_threads, (1,)) as pool:
        return list(pool.map(function, *zip(*jobs)))


def in_fresh_process(function: Callable, *arguments: object) -> object:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
