"""Move transducers between arrays and kaldifst."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import kaldifst

from jhmm.errors import require
from jhmm.formats.fst import Fst, read_fst, write_fst


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="jhmm-") as folder:
        yield Path(folder)


def to_library(fst: Fst) -> Any:
    with scratch() as folder:
        write_fst(folder / "fst", fst)
        return kaldifst.StdVectorFst.read(str(folder / "fst"))


def from_library(fst: Any) -> Fst:
    with scratch() as folder:
        require(
            fst.write(str(folder / "fst")), f"Cannot write in {folder}. Set TMPDIR to a folder with room."
        )
        return read_fst(folder / "fst")
