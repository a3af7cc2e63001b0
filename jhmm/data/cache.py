"""A cache on disk, for what is slow to compute and safe to lose."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import platformdirs

from jhmm.formats.text import replacing
from jhmm.reporting import log


def cache_folder() -> Path:
    return Path(os.environ.get("JHMM_CACHE") or platformdirs.user_cache_dir("jhmm"))


def cached_array(key: object, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """The array stored under the key's `repr`. A missing or damaged one is computed and stored."""
    digest = hashlib.sha256(repr(key).encode(errors="backslashreplace")).hexdigest()
    path = cache_folder() / "features" / digest[:2] / f"{digest[2:32]}.npy"
    with contextlib.suppress(OSError, ValueError, EOFError):
        return np.load(path)
    array = compute()
    try:
        with replacing(path) as temporary:
            np.save(temporary, array)
    except OSError as error:
        _warn_once(cache_folder(), error.strerror)
    return array


@functools.cache
def _warn_once(folder: Path, reason: str) -> None:
    log.warning("Cannot cache features in %s: %s. Set JHMM_CACHE to another folder.", folder, reason)
