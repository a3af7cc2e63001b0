"""A cache on disk, for what is slow to compute and safe to lose."""

import contextlib
import functools
import hashlib
import os
import tempfile
import threading
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from jhmm.formats.files import replacing
from jhmm.reporting import log

_once = threading.Lock()  # Threads that fail together must share one warning and one scratch folder.


def cache_folder() -> Path:
    return Path(os.environ.get("JHMM_CACHE") or platformdirs.user_cache_dir("jhmm"))


def _path(key: object, suffix: str, kind: str = "features") -> Path:
    digest = hashlib.sha256(repr(key).encode(errors="backslashreplace")).hexdigest()
    return cache_folder() / kind / digest[:2] / f"{digest[2:32]}{suffix}"


def cached_array(key: object, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """The array stored under the key's `repr`. A missing or damaged one is computed and stored."""
    return _cached(_path(key, ".npy"), compute, np.load, np.save)


def cached_arrays(key: object, compute: Callable[[], tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    """Likewise the arrays of a graph."""

    def load(path: Path) -> tuple[np.ndarray, ...]:
        with path.open("rb") as file:
            return tuple(np.load(file).values())

    return _cached(_path(key, ".npz", "graphs"), compute, load, lambda path, own: np.savez(path, *own))


def _cached(
    path: Path, compute: Callable[[], Any], load: Callable[..., Any], save: Callable[..., None]
) -> Any:
    with contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile):
        return load(path)
    value = compute()
    try:
        with replacing(path) as temporary:
            save(temporary, value)
    except OSError as error:
        with _once:
            _warn_once(cache_folder(), error.strerror)
    return value


def cached_stream(key: object, compute: Callable[[], Iterable[np.ndarray]]) -> tuple[Path, int]:
    """Likewise for blocks too many to hold: a file that starts with their bytes, and how many those are.

    The file ends with that number, which shows it to be whole.
    """
    path = _path(key, ".raw")
    with contextlib.suppress(OSError), path.open("rb") as file:
        size = file.seek(-8, os.SEEK_END)
        if int.from_bytes(file.read(), "little") == size:
            return path, size

    def write(path: Path) -> tuple[Path, int]:
        with replacing(path) as temporary, temporary.open("wb") as file:
            size = sum(file.write(block.tobytes()) for block in compute())
            file.write(size.to_bytes(8, "little"))
        return path, size

    try:
        return write(path)
    except OSError as error:
        with _once:
            _warn_once(cache_folder(), error.strerror)
            folder = Path(_scratch().name)
        return write(folder / path.name)


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """A folder that goes when the process ends."""
    return tempfile.TemporaryDirectory(prefix="jhmm-")


@functools.cache
def _warn_once(folder: Path, reason: str) -> None:
    log.warning("Cannot cache features in %s: %s. Set JHMM_CACHE to another folder.", folder, reason)
