"""What the alignment formats write."""

from typing import NamedTuple


class Interval(NamedTuple):
    """A label, from `start` up to `end` in seconds."""

    start: float
    end: float
    label: str
