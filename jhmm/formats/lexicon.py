"""Pronunciation lexicons: a word and its phones on each line."""

import re
from pathlib import Path

from jhmm.errors import require
from jhmm.formats.text import read_lines

_STRESSED = re.compile(r"(A[AEHOWXY]|AXR|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]", re.IGNORECASE)


def without_stress(phone: str) -> str:
    return phone[:-1] if _STRESSED.fullmatch(phone) else phone


def read_pronunciations(path: Path) -> dict[str, list[list[str]]]:
    """`WORD(2)` is another pronunciation of `WORD`. ARPAbet vowels lose their stress digits."""
    table: dict[str, list[list[str]]] = {}
    for line in read_lines(path):
        if line.text.startswith((";;;", "# ")):
            continue
        word, *phones = re.sub(r"\s#\s.*", "", line.text).split()
        if not phones:
            raise line.error(f"{word} has no phones. Put them after the word, separated by spaces.")
        if re.fullmatch(r"[01]?\.\d+", phones[0]):
            raise line.error(f"{phones[0]} is a probability, not a phone. Remove that column.")
        plain = list(map(without_stress, phones))
        table.setdefault(re.sub(r"(?<=.)\(\d+\)$", "", word), []).append(plain)
    require(table, f"{path} has no pronunciations. Each line needs a word and its phones.")
    return table
