"""Have glibc reuse a batch's memory for the next batch.

By default it returns each large block to the system, and the page faults that follow can take as long
as the search itself. The setting holds for the whole process, so the library leaves it to the commands.
"""

import ctypes
import os
import sys

TRIM_THRESHOLD, MMAP_MAX, ARENA_MAX = -1, -4, -8  # as in malloc.h
KEPT = 2**30  # free bytes


def keep_freed_memory() -> None:
    """Nothing happens with another C library, or if the user has tuned this one."""
    if sys.platform != "linux" or any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ):
        return
    library = ctypes.CDLL(None)
    if hasattr(library, "gnu_get_libc_version"):
        # Only the main arena keeps blocks of any size.
        for option, value in ((TRIM_THRESHOLD, KEPT), (MMAP_MAX, 0), (ARENA_MAX, 1)):
            library.mallopt(option, value)
