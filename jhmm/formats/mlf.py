"""HTK's label files and master label files, with times in units of 100 ns. TIMIT's have samples."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from jhmm.formats.htk_strings import STRING, as_needed, quoted, unquoted
from jhmm.formats.interval import Interval, Scored, score_column
from jhmm.formats.text import Line, write_lines

HEADER = "#!MLF!#"
TICKS = 1e7  # in a second
_TIMES = re.compile(r"([0-9]{1,15})\s+([0-9]{1,15})\s+(?=\S)")
_NUMBER = re.compile(r"[-+]?\.?\d[\d.e+-]*")


def split_mlf(lines: Sequence[Line]) -> Iterator[tuple[Line, list[Line]]]:
    """Each file's name, without its suffix and what a pattern leaves open, and its lines."""
    name, own = None, list[Line]()
    for line in (line for line in lines if line.text != HEADER):
        if name is None:
            if not re.fullmatch(r'"(?:\\.|[^"\\])+"|\S+\.(lab|rec)', line.text):
                raise line.error(
                    'expected a name such as "*/one.lab". An MLF that points to others is not read.'
                )
            text = re.sub(r"\.\w{1,4}$", "", unquoted(line.text).rpartition("*")[2]).lstrip("/")
            name, own = line._replace(text=text), []
        elif line.text == ".":
            yield name, own
            name = None
        elif line.text == "///":
            raise line.error("this file has several transcriptions. Keep one.")
        elif re.fullmatch(r'".*\.(lab|rec)"', line.text):
            raise line.error(
                f"the labels of {name.text} have not ended. Put a full stop on a line before it."
            )
        else:
            own.append(line)
    if name:
        raise name.error("these labels end with no full stop, so the file is cut short.")


def timed(lines: Sequence[Line]) -> bool:
    """Whether they are labels with times. A sentence that starts with two numbers is not."""
    found = [_TIMES.match(line.text) for line in lines]
    spans = [(int(own[1]), int(own[2])) for own in found if own]
    return 0 < len(spans) == len(lines) and all(a <= b for a, b in spans) and spans[-1][1] > 2500


def label_words(lines: Sequence[Line]) -> list[str]:
    """Where an alignment has phones with words beside them, the words."""
    rows = [_fields(line) for line in lines]
    levels = [[own[0], *(label for label in own[1:] if not _NUMBER.fullmatch(label))] for own in rows]
    if timed(lines) and any(len(own) > 1 for own in levels):
        return [unquoted(own[-1]) for own in levels if len(own) > 1]
    return [unquoted(label) for own in levels for label in own]


def label_times(lines: Sequence[Line], ticks: float = TICKS) -> list[Interval]:
    """Where two overlap, as TIMIT's words do, the later gives way."""
    intervals, last = [], 0
    for line in lines:
        if not (found := _TIMES.match(line.text)) or int(found[1]) > int(found[2]):
            raise line.error("expected a start, an end that is not before it, and a label.")
        start, last = max(int(found[1]), last), max(int(found[2]), last)
        intervals.append(Interval(start / ticks, last / ticks, unquoted(_fields(line)[0])))
    return intervals


def _fields(line: Line) -> list[str]:
    return re.findall(STRING, line.text[found.end() if (found := _TIMES.match(line.text)) else 0 :])


def write_mlf(path: Path, recordings: Mapping[str, Iterable[Interval | Scored]]) -> None:
    def lines() -> Iterator[str]:
        yield HEADER
        for name in sorted(recordings):
            yield quoted(f"*/{name}.lab")
            for own in recordings[name]:
                times = f"{round(own.start * TICKS)} {round(own.end * TICKS)}"
                yield f"{times} {as_needed(own.label)}{score_column(own)}"
            yield "."

    write_lines(path, lines())
