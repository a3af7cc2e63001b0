"""A peer that has no threads, in one process for each core. Those processes do not import JAX."""

import contextlib
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from experiments.benchmarks.timing import peak_megabytes

CORES = len(os.sched_getaffinity(0))


class Workers:
    """Each has a peer, whose methods return their seconds and a result for each item of its share."""

    def __init__(self, pipes: Sequence[Connection]) -> None:
        self.pipes, self.results, self.megabytes = pipes, list[Any](), 0.0

    def seconds(self, method: str) -> float:
        """The mean over the processes, which gives the peer a perfect balance of load."""
        for pipe in self.pipes:
            pipe.send(method)
        seconds, shares, megabytes = zip(*(pipe.recv() for pipe in self.pipes), strict=True)
        self.results, self.megabytes = [None] * sum(map(len, shares)), sum(megabytes)
        for core, share in enumerate(shares):
            self.results[core::CORES] = share
        return float(np.mean(seconds))


@contextlib.contextmanager
def started(peer: Callable[..., Any], model: Any, items: Sequence[Any]) -> Iterator[Workers]:
    context, pipes = multiprocessing.get_context("spawn"), []
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    for core in range(CORES):
        pipe, far = context.Pipe()
        context.Process(target=_serve, args=(far, peer, model, items[core::CORES]), daemon=True).start()
        far.close()
        pipes.append(pipe)
    for pipe in pipes:
        pipe.recv()
    yield Workers(pipes)
    for pipe in pipes:
        pipe.send(None)


def _serve(pipe: Connection, peer: Callable[..., Any], model: Any, items: Sequence[Any]) -> None:
    worker = peer(model, items)
    pipe.send("ready")
    while method := pipe.recv():
        pipe.send((*getattr(worker, method)(), peak_megabytes()))
