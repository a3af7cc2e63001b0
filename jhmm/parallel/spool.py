"""A list that keeps its items on disk, once they are too many for memory."""

import contextlib
import io
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import IO, Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from jhmm.errors import JhmmError

Item = TypeVar("Item")
IN_MEMORY = 2**24  # bytes
ALIGNMENT = 64  # bytes. On a CPU, JAX takes an array that starts at a multiple of this without copying it.
LARGE = 2**14  # bytes, from which an array is worth aligning


class _Pickler(pickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        # Equinox never frees a module that its own `__new__` made and that was not then initialised.
        return (object.__new__, (type(item),), vars(item)) if isinstance(item, eqx.Module) else NotImplemented


def pickled(item: object, within: Callable[[pickle.PickleBuffer], bool] | None = None) -> bytes:
    """`within` is given each array's memory, and says whether to include it."""
    _Pickler(buffer := io.BytesIO(), pickle.HIGHEST_PROTOCOL, buffer_callback=within).dump(item)
    return buffer.getvalue()


def count_bytes(item: object) -> int:
    return sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves(item))


class _Stored(NamedTuple):
    offset: int
    sizes: tuple[int, ...]  # of the pickle, and then of the large arrays that it leaves out


def _discard(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # Closing tries once more to write what did not fit.
        file.close()


class Spool(Sequence[Item]):
    """Pytrees. Those past the first `memory` bytes wait in a temporary file, and have NumPy's arrays.

    The others are kept as `keep` returns them, which may be on a device.
    """

    def __init__(
        self,
        items: Iterable[Item] = (),
        memory: float = IN_MEMORY,
        keep: Callable[[Item], Item] = lambda item: item,
    ) -> None:
        self._keep = keep
        self._items: list[Any] = []
        self._file: io.BufferedRandom | None = None
        self._lock, self._memory = threading.Lock(), memory
        for item in items:
            self.append(item)

    def append(self, item: Item) -> None:
        self._memory -= count_bytes(item)
        if self._memory >= 0:
            self._items.append(self._keep(item))
            return
        arrays = list[memoryview]()

        def is_small(buffer: pickle.PickleBuffer) -> bool:
            if (memory := buffer.raw()).nbytes >= LARGE:
                arrays.append(memory)
            return memory.nbytes < LARGE

        rest = pickled(jax.device_get(item), is_small)
        with self._lock:
            self._items.append(self._store([rest, *arrays]))

    def _store(self, parts: Sequence[bytes | memoryview]) -> _Stored:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the spool)
                weakref.finalize(self, _discard, self._file)
            place = _Stored(self._file.seek(0, 2), tuple(map(len, parts)))
            for part in parts:
                self._file.writelines([part, bytes(-len(part) % ALIGNMENT)])
            self._file.flush()  # Otherwise a full disk would show only in a later read.
        except OSError as error:
            folder = f" in {tempfile.tempdir}" if tempfile.tempdir else ""  # If unset, the error lists them.
            raise JhmmError(
                f"Cannot write a temporary file{folder}: {error.strerror}. "
                "Free some space, or set TMPDIR to a folder on a larger disk."
            ) from error
        return place

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        item = self._items[index]
        if self._file is None or not isinstance(item, _Stored):
            return item
        starts = np.cumsum([0, *(size + -size % ALIGNMENT for size in item.sizes)]).tolist()
        room = np.empty(starts[-1] + ALIGNMENT, np.uint8)
        room = room[-room.ctypes.data % ALIGNMENT :][: starts[-1]]
        with self._lock:
            self._file.seek(item.offset)
            self._file.readinto(room.data)
        rest, *arrays = (room[start:][:size].data for start, size in zip(starts, item.sizes, strict=False))
        return pickle.loads(rest, buffers=arrays)
