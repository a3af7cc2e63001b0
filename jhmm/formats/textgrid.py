"""Praat TextGrids, in the long text format. They are written line by line, however long the recording."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from jhmm.formats.interval import Interval, Scored
from jhmm.formats.text import write_lines

Tier = Callable[[], Iterable[Interval | Scored]]  # in order of their starts, anew on each call


def write_textgrid(path: Path, tiers: Mapping[str, Tier], duration: float) -> None:
    """Gaps get an empty label. Where speakers overlap, the later goes on a further tier: `words 2`."""
    rows = [
        (f"{name} {row + 1}" if row else name, tier, row)
        for name, tier in tiers.items()
        for row in range(1 + max((row for row, _ in _in_rows(tier)), default=0))
    ]

    def lines() -> Iterator[str]:
        yield from ('File type = "ooTextFile"', 'Object class = "TextGrid"', "", *_span(0, duration, ""))
        yield from ("tiers? <exists> ", f"size = {len(rows)} ", "item []: ")
        for number, (name, tier, row) in enumerate(rows, 1):
            yield from (
                f"    item [{number}]:",
                '        class = "IntervalTier" ',
                f"        name = {_quoted(name)} ",
            )
            yield from _span(0, duration, " " * 8)
            yield f"        intervals: size = {sum(1 for _ in _filled(tier, row, duration))} "
            for count, (start, end, label) in enumerate(_filled(tier, row, duration), 1):
                yield from (f"        intervals [{count}]:", *_span(start, end, " " * 12))
                yield f"            text = {_quoted(label)} "

    write_lines(path, lines())


def _in_rows(tier: Tier) -> Iterator[tuple[int, Interval]]:
    ends: list[float] = []
    for own in tier():
        row = next((row for row, end in enumerate(ends) if end <= own.start), len(ends))
        ends[row : row + 1] = [own.end]
        yield row, Interval(own.start, own.end, own.label)


def _filled(tier: Tier, row: int, duration: float) -> Iterator[Interval]:
    time = 0.0
    for own in (own for number, own in _in_rows(tier) if number == row):
        yield from (part for part in (Interval(time, own.start, ""), own) if part.start < part.end)
        time = own.end
    if time < duration:
        yield Interval(time, duration, "")


def _span(start: float, end: float, indent: str) -> tuple[str, str]:
    def plain(time: float) -> str:
        return f"{time:.9f}".rstrip("0").rstrip(".")

    return f"{indent}xmin = {plain(start)} ", f"{indent}xmax = {plain(end)} "


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
