"""Processes that work on one corpus together. Each must make the calls here in the same order."""

import contextlib
import contextvars
import pickle
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np

from jhmm.data.spool import pickled
from jhmm.errors import JhmmError, require

Value = TypeVar("Value")
_together = contextvars.ContextVar("together", default=False)


@contextlib.contextmanager
def together(distributed: bool) -> Iterator[None]:
    """Outside this block a process works alone, even if `jax.distributed` has joined it to others."""
    require(
        not distributed or jax.distributed.is_initialized(),
        "There are no other processes to work with. Call jax.distributed.initialize first.",
    )
    token = _together.set(distributed)
    try:
        gathered(None)  # The first collective connects them, and waits less long than later ones.
        yield
    finally:
        _together.reset(token)


def count() -> int:
    return jax.process_count() if _together.get() else 1


def index() -> int:
    return jax.process_index() if _together.get() else 0


@contextlib.contextmanager
def collective() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if count() == 1 or not any(
            sign in str(error) for sign in ("Gloo", "NCCL", "UNAVAILABLE", "DEADLINE")
        ):
            raise
        raise JhmmError("Another process has ended, or cannot be reached. Start them all again.") from error


def gathered(value: Value) -> list[Value]:
    """Every process's. They run one command for one user, so they trust each other's pickles."""
    if count() == 1:
        return [value]
    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(pickled(value), np.uint8)
    with collective():
        sizes = process_allgather(np.int32(len(data)))
        room = 4 ** max(6, -(-int(sizes.max()).bit_length() // 2))  # Each size is compiled.
        rows = process_allgather(np.pad(data, (0, room - len(data))))
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(rows, sizes, strict=True)]


def from_first(compute: Callable[[], Value]) -> Value:
    """Only the first process computes it. All get the result, or the error."""
    if count() == 1:
        return compute()
    result: Value | Exception | None = None
    try:
        result = None if index() else compute()
    except (JhmmError, OSError) as error:
        result = error
    if isinstance(first := gathered(result)[0], Exception):
        raise first
    return first  # type: ignore[return-value]
