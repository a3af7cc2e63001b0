"""NIST's time-marked conversation files: recording, channel, start, duration and label."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from jhmm.formats.interval import Interval
from jhmm.formats.text import write_text


def write_ctm(path: Path, recordings: Mapping[str, Sequence[Interval]]) -> None:
    lines = (
        f"{'_'.join(name.split())} 1 {start:.3f} {end - start:.3f} {label}\n"
        for name in sorted(recordings)
        for start, end, label in recordings[name]
    )
    write_text(path, "".join(lines))
