"""The report of an alignment: a table with tabs between its columns."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from jhmm.formats.text import write_lines


class Finding(NamedTuple):
    recording: str
    start: float
    end: float | None
    problem: str
    confidence: float | None
    text: str


def write_report(path: Path, findings: Iterable[Finding]) -> None:
    def cell(value: Any) -> str:
        return " ".join(value.split()) if isinstance(value, str) else "" if value is None else f"{value:.2f}"

    write_lines(path, ("\t".join(map(cell, row)) for row in (Finding._fields, *findings)))
