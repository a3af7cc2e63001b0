"""Praat TextGrids."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from praatio import textgrid

from jhmm.formats.interval import Interval
from jhmm.formats.text import replacing


def write_textgrid(path: Path, tiers: Mapping[str, Sequence[Interval]], duration: float) -> None:
    """Gaps between intervals get an empty label."""
    grid = textgrid.Textgrid(0, duration)
    for name, intervals in tiers.items():
        grid.addTier(textgrid.IntervalTier(name, list(intervals), 0, duration))
    with replacing(path) as temporary:
        grid.save(str(temporary), format="long_textgrid", includeBlankSpaces=True)
