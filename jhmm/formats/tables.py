"""Files with one line for each id: Kaldi's tables, Sphinx's transcriptions, and hypotheses."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from jhmm.formats.text import Line, read_lines, write_text

_MARKS = {"<s>", "</s>", "<sil>"}
_ID_LAST = re.compile(r"(.*?)\s*\(([^\s()]+)\)")


def index_lines(rows: Iterable[tuple[str, Line]]) -> dict[str, Line]:
    table: dict[str, Line] = {}
    for key, line in rows:
        if key in table:
            raise line.error(f"the id {key} is already on line {table[key].number}. Ids must be unique.")
        table[key] = line
    return table


def read_table(path: Path) -> dict[str, Line]:
    """Lines of `id value`. Each `Line` keeps only the value."""
    return _id_first(read_lines(path))


def _id_first(lines: list[Line]) -> dict[str, Line]:
    keyed = ((line.text.split(maxsplit=1)[0], line) for line in lines)
    return index_lines((key, line._replace(text=line.text[len(key) :].lstrip())) for key, line in keyed)


def split_words(text: str) -> tuple[str, ...]:
    """A transcript's words, without sentence and silence marks."""
    return tuple(word for word in text.split() if word.lower() not in _MARKS)


def read_transcripts(path: Path) -> dict[str, tuple[str, ...]]:
    """Lines of `id word ...`, or of `word ... (id)` if the first and last lines both have that form."""
    lines = read_lines(path)
    if lines and all(re.search(r"(^|\s)\([^\s()]+\)$", line.text) for line in (lines[0], lines[-1])):
        table = index_lines(map(_id_last, lines))
    else:
        table = _id_first(lines)
    return {key: split_words(line.text) for key, line in table.items()}


def _id_last(line: Line) -> tuple[str, Line]:
    if not (match := _ID_LAST.fullmatch(line.text)):
        raise line.error("expected the words and then the utterance's id in brackets.")
    return match[2], line._replace(text=match[1])


def write_transcripts(path: Path, transcripts: Mapping[str, Sequence[str]]) -> None:
    write_text(path, "".join(" ".join([key, *words]) + "\n" for key, words in transcripts.items()))
