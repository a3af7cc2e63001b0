"""A list that can keep its items on disk."""

import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import IO, Any, NamedTuple, TypeVar

import jax

Item = TypeVar("Item")


class _Stored(NamedTuple):
    offset: int
    structure: Any


class Spool(Sequence[Item]):
    """Pytrees. The arrays of those that `spill` picks wait in a temporary file, and come back as NumPy's."""

    def __init__(self, items: Iterable[Item], spill: Callable[[Item], object] = lambda _: True) -> None:
        self._items: list[Any] = []
        self._file: IO[bytes] | None = None
        self._lock, structures = threading.Lock(), {}  # type: ignore[var-annotated]
        for item in items:
            if not spill(item):
                self._items.append(item)
                continue
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the spool)
                weakref.finalize(self, self._file.close)
            leaves, structure = jax.tree.flatten(jax.device_get(item))
            self._items.append(_Stored(self._file.tell(), structures.setdefault(structure, structure)))
            pickle.dump(leaves, self._file, pickle.HIGHEST_PROTOCOL)

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[own] for own in range(len(self))[index]]
        item = self._items[index]
        if self._file is None or not isinstance(item, _Stored):
            return item
        with self._lock:
            self._file.seek(item.offset)
            return jax.tree.unflatten(item.structure, pickle.load(self._file))
