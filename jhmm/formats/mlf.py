"""HTK's master label files, with times in units of 100 ns."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from jhmm.formats.interval import Interval
from jhmm.formats.text import write_text


def write_mlf(path: Path, recordings: Mapping[str, Sequence[Interval]]) -> None:
    lines = ["#!MLF!#"]
    for name, intervals in sorted(recordings.items()):
        lines.append(_quoted(f"*/{name}.lab"))
        for start, end, label in intervals:
            # HTK would take a leading quote as the start of a string, and a number as a time or a score.
            plain = label[0] not in "'\"+-.0123456789" and "\\" not in label
            lines.append(f"{round(start * 1e7)} {round(end * 1e7)} {label if plain else _quoted(label)}")
        lines.append(".")
    write_text(path, "\n".join(lines) + "\n")


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
