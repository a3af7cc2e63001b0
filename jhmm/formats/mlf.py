"""HTK's master label files, with times in units of 100 ns."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from jhmm.formats.interval import Interval, Scored, score_column
from jhmm.formats.text import write_lines


def write_mlf(path: Path, recordings: Mapping[str, Iterable[Interval | Scored]]) -> None:
    def lines() -> Iterator[str]:
        yield "#!MLF!#"
        for name in sorted(recordings):
            yield _quoted(f"*/{name}.lab")
            for own in recordings[name]:
                # HTK would take a leading quote as the start of a string, and a number as a time or a score.
                plain = own.label[0] not in "'\"+-.0123456789" and "\\" not in own.label
                label = own.label if plain else _quoted(own.label)
                yield f"{round(own.start * 1e7)} {round(own.end * 1e7)} {label}{score_column(own)}"
            yield "."

    write_lines(path, lines())


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
