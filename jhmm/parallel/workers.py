"""Keep every core busy. XLA runs a scan on one core, so batches run side by side in threads."""

import contextlib
import os
import pickle
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import current_process, get_context, parent_process
from typing import Any, TypeVar

import jax

from jhmm.errors import JhmmError
from jhmm.parallel.spool import pickled
from jhmm.reporting import track

Item = TypeVar("Item")
MOST_THREADS = 8  # Each holds a batch's working memory.
WORTH_FORKING = 32  # items
_forked: list[Callable[..., Any]] = []  # In a fork, the function that it runs.


def map_batches(
    function: Callable[[Item], Any],
    batches: Iterable[Item],
    description: str | None,
    total: int | None = None,
    finish: Callable[[Any], Any] = jax.device_get,
    threads: int | None = None,
) -> Iterator[Any]:
    """Each batch's result, by default as NumPy arrays. They come in order, so that sums are reproducible.

    While `threads` batches run, by default one on each core, twice as many more are read ahead.
    """
    double = jax.config.read("jax_enable_x64")

    def run(batch: Item) -> Any:
        with jax.enable_x64(double):  # The caller's setting may be local to its thread.
            return finish(function(batch))

    results = map_threads(run, batches, threads)
    total = len(batches) if isinstance(batches, Sized) else total
    return track(results, description, total) if description else results


@contextlib.contextmanager
def meanwhile(function: Callable[[], Any]) -> Iterator[None]:
    """Run it on another core during the block, and wait for it. That suits work which mostly compiles."""
    double = jax.config.read("jax_enable_x64")

    def run() -> None:
        with jax.enable_x64(double):
            function()

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run)
        yield
        running.result()


def map_threads(
    function: Callable[[Item], Any], items: Iterable[Item], threads: int | None = None
) -> Iterator[Any]:
    """For work that releases Python's lock. The results come in order."""
    threads = threads or _workers()
    return _in_order(ThreadPoolExecutor(threads), threads, function, items)


def map_forked(function: Callable[[Item], Any], items: Iterable[Item], total: int) -> Iterator[Any]:
    """For work that holds Python's lock. The function must not use JAX, whose threads a fork leaves behind.

    Forks share a large graph without copying it. Only Linux makes them safely, so elsewhere one core works.
    """
    if sys.platform != "linux" or _cores() < 2 or total < WORTH_FORKING or current_process().daemon:
        return map(function, items)
    pool = ProcessPoolExecutor(_workers(), get_context("fork"), _start_fork, (function,))
    with _reporting_kills(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork")
        pool.submit(int).result()
    return map(pickle.loads, _in_order(pool, _workers(), _run_forked, items))


def _start_fork(function: Callable[..., Any]) -> None:
    """Ctrl-C is the parent's to report. A fork ends with its parent, or it would keep that one's lock."""

    def follow() -> None:
        parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # A broken pool ends its forks so, and waits for them.
    threading.Thread(target=follow, daemon=True).start()
    _forked.append(function)


def _run_forked(item: Any) -> bytes:
    return pickled(_forked[-1](item))


@contextlib.contextmanager
def _reporting_kills() -> Iterator[None]:
    try:
        yield
    except BrokenProcessPool:
        raise JhmmError(
            "A worker process was killed, probably by the system for lack of memory. "
            "Free some memory, or run on fewer cores, as with taskset -c 0,1."
        ) from None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _workers() -> int:
    return min(_cores(), MOST_THREADS)


def _in_order(
    pool: Executor, workers: int, function: Callable[[Item], Any], items: Iterable[Item]
) -> Iterator[Any]:
    pending: deque[Future[Any]] = deque()
    with _reporting_kills(), pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
