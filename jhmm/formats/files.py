"""Read a file's bytes within limits, and write a file whole or not at all."""

import contextlib
import gzip
import io
import os
import tempfile
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO
from urllib.parse import quote

from jhmm.errors import JhmmError, require

MOST_BYTES = 2**31
LONGEST_LINE = 2**24  # bytes: a transcript of 300 hours
MOST_EXPANSION = 200  # of a gzipped file, once it is past `_CHUNK`. Text shrinks about 5 times.
_CHUNK = 2**22


def read_bytes(path: Path, longest_line: int = MOST_BYTES) -> bytes:
    """Gzipped or not. A large file waits on disk until it is known to be within the limits."""
    with opened(path) as raw, tempfile.SpooledTemporaryFile(_CHUNK) as kept:
        stored, size, line = os.fstat(raw.fileno()).st_size, 0, 0
        file: IO[bytes] | gzip.GzipFile = (
            gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        )
        while chunk := file.read(_CHUNK):
            size, last = size + len(chunk), max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
            line = line + len(chunk) if last < 0 else len(chunk) - last
            require(max(size, stored) <= MOST_BYTES, f"{path} is over the limit of 2 GB. Split or prune it.")
            require(
                not stored or size <= max(MOST_EXPANSION * stored, _CHUNK),
                f"{path} expands over {MOST_EXPANSION} times. If it is sound, unpack it first.",
            )
            require(line <= longest_line, f"{path} has a line of over 16 MB. Check that it is text.")
            kept.write(chunk)
        kept.seek(0)
        return kept.read()


@contextlib.contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader]:
    try:
        with path.open("rb") as file:
            yield file
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise JhmmError(f"Cannot read {path}: {reason}. Check the path and the file.") from None


def find_file(*places: Path) -> Path | None:
    """The first that exists. Text is read with composed accents, and a name on disk may have either kind."""
    forms = (own for place in places for own in (str(place), unicodedata.normalize("NFD", str(place))))
    return next(map(Path, filter(os.path.isfile, forms)), None)


def file_name(key: str) -> str:
    """For an id: a name that stays in its folder, is not hidden, and that `unquote` turns back."""
    name = "".join(own if own.isalnum() else quote(own, safe="") for own in key)
    return "%2E" + name[1:] if name.startswith(".") else name


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to. It becomes `path` only if the block succeeds."""
    if path.exists() and not path.is_file():  # a device or a pipe, such as /dev/stdout
        yield path
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{os.urandom(6).hex()}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
