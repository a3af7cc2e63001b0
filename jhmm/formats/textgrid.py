"""Praat TextGrids."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from praatio import textgrid

from jhmm.formats.interval import Interval
from jhmm.formats.text import replacing


def write_textgrid(path: Path, tiers: Mapping[str, Sequence[Interval]], duration: float) -> None:
    """Gaps get an empty label. Where speakers overlap, the later goes on a further tier: `words 2`."""
    grid = textgrid.Textgrid(0, duration)
    for name, intervals in tiers.items():
        rows: list[list[Interval]] = [[]]
        for interval in intervals:
            free = next((row for row in rows if not row or row[-1].end <= interval.start), None)
            if free is None:
                rows.append(free := [])
            free.append(interval)
        for number, row in enumerate(rows, 1):
            grid.addTier(textgrid.IntervalTier(name if number == 1 else f"{name} {number}", row, 0, duration))
    with replacing(path) as temporary:
        grid.save(str(temporary), format="long_textgrid", includeBlankSpaces=True)
