"""The one reader of text files, and the one writer."""

import codecs
import contextlib
import gzip
import os
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jhmm.errors import JhmmError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Line(NamedTuple):
    path: Path
    number: int
    text: str

    def error(self, problem: str) -> JhmmError:
        return JhmmError(f"{self.path}, line {self.number}: {problem}")


def read_lines(path: Path) -> list[Line]:
    """The lines that are not blank, trimmed. Reads UTF-8, and UTF-16 or 32 with a mark, gzipped or not."""
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise JhmmError(f"Cannot read {path}: {reason}. Check the path and the file.") from None
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = Line(path, data.count(b"\n", 0, error.start) + 1, "")
        raise line.error(f"this is not {encoding.upper()} text. Save the file as UTF-8.") from None
    if "\0" in text:
        raise JhmmError(f"{path} is binary, or UTF-16 with no byte-order mark. Save it as UTF-8 text.")
    # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
    text = unicodedata.normalize("NFC", text.replace("\ufeff", "").removesuffix("\x1a"))
    lines = enumerate(map(str.strip, re.split(r"\r*\n|\r", text)), 1)
    return [Line(path, number, text) for number, text in lines if text]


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


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_lines(path: Path, lines: Iterable[str]) -> None:
    """Gzipped if the name ends in `.gz`."""
    opener: Any = gzip.open if path.suffix == ".gz" else open
    with replacing(path) as temporary, opener(temporary, "wt", encoding="utf-8") as file:
        file.writelines(f"{line}\n" for line in lines)
