"""Training members side by side: matrices this small gain little from threaded BLAS."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch
from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

FEWEST_ROWS = 250  # below this, threads lose more to the interpreter lock than they gain

_controller = cache(ThreadpoolController)


def _use_one_thread() -> None:
    torch.get_num_threads()  # torch sets up each thread on first use, which would undo the limit
    _controller().limit(limits=1, user_api="openmp")  # affects the calling thread alone


def count_workers(n_jobs: int | None, n_rows: int) -> int:
    """Return how many members to train at a time."""
    if n_jobs is not None:
        return int(effective_n_jobs(n_jobs))
    return torch.get_num_threads() if n_rows >= FEWEST_ROWS else 1


def run_all(jobs: Sequence[Callable[[], T]], workers: int) -> list[T]:
    """Run each job on one thread, so that its result does not depend on ``workers``."""
    executor = ThreadPoolExecutor(workers, initializer=_use_one_thread)
    try:
        with _controller().limit(limits=1, user_api="blas"):
            return [future.result() for future in [executor.submit(job) for job in jobs]]
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
