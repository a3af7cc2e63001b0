"""Keep every core busy. XLA runs a scan on one core, so batches run side by side in threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jhmm.reporting import track

Item = TypeVar("Item")
MOST_THREADS = 8  # Each holds a batch's working memory.


def map_batches(
    function: Callable[[Item], Any],
    batches: Iterable[Item],
    description: str | None,
    total: int | None = None,
) -> Iterator[Any]:
    """Each batch's result as NumPy arrays. They come in order, so that sums are reproducible."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads, double = min(cores, MOST_THREADS), jax.config.read("jax_enable_x64")

    def run(batch: Item) -> Any:
        with jax.enable_x64(double):  # The caller's setting may be local to its thread.
            return jax.device_get(function(batch))

    def results() -> Iterator[Any]:
        pending: deque[Future[Any]] = deque()
        with ThreadPoolExecutor(threads) as pool:
            for batch in batches:
                pending.append(pool.submit(run, batch))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    total = len(batches) if isinstance(batches, Sized) else total
    return track(results(), description, total) if description else results()
