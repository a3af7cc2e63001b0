"""Pronunciation lexicons, as CMU, Kaldi, the Montreal Forced Aligner and HTK write them."""

import math
import re
from collections.abc import Callable
from pathlib import Path

from jhmm.errors import require
from jhmm.formats.htk_strings import unquoted
from jhmm.formats.tables import MARKS
from jhmm.formats.text import Line, read_lines, require_spaces, write_lines
from jhmm.graphs.lexicon import Lexicon

_STRESSED = re.compile(r"(A[AEHOWXY]|AXR|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]", re.IGNORECASE)
_DECIMAL = re.compile(r"-?(\d*\.\d+(e[-+]?\d+)?|\d+\.|\d+e-\d+)", re.IGNORECASE)
_PAUSES = ("sil", "sp")
MOST_NUMBERS = 4  # after a word: its probability, and three for the silences around it


def without_stress(phone: str) -> str:
    return phone[:-1] if _STRESSED.fullmatch(phone) else phone


def read_lexicon(path: Path, *, stress: bool = False) -> Lexicon:
    """`WORD(2)` is another pronunciation of `WORD`. Without `stress`, ARPAbet vowels lose their digits.

    Pauses are jhmm's own business, so words for silence are left out, and so is a pause after each word.
    """
    lines = [line for line in read_lines(path) if not re.match(r";;;|#+(\s|$)", line.text)]
    require_spaces(lines)
    tabbed = 2 * sum(bool(re.match(r"\S+\t", line.text)) for line in lines) > len(lines)
    rows = [(line, *_split(line, tabbed)) for line in lines]
    firsts, others = [own[0] for _, _, own in rows], [name for _, _, own in rows for name in own[1:]]
    # Phones may be numbers too, so a bare 1 is a probability only where the whole column says so.
    numbered = any(map(str.isdecimal, others))
    weighted = any(map(_DECIMAL.fullmatch, firsts)) or (set(firsts) == {"1"} and others and not numbered)
    padded = 2 * sum(own[-1] in _PAUSES and len(own) > 1 for _, _, own in rows) > len(rows)
    entries: dict[tuple[str, tuple[str, ...]], float] = {}
    for line, word, fields in rows:
        probability, phones = _numbers(line, word, fields) if weighted else (1.0, fields)
        if stray := next(filter(_DECIMAL.fullmatch, phones), None):
            raise line.error(f"{stray} is among the phones. A probability goes straight after the word.")
        phones = phones[:-1] if padded and len(phones) > 1 and phones[-1] in _PAUSES else phones
        if word.lower() not in MARKS and not (word.lower() == "silence" and phones[0] in _PAUSES):
            key = word, tuple(phones if stress else map(without_stress, phones))
            entries[key] = entries.get(key, 0) + probability * (weighted or key not in entries)
    require(entries, f"{path} has no pronunciations. Each line needs a word and its phones.")
    most: dict[str, float] = {}
    for (word, _), probability in entries.items():
        most[word] = max(most.get(word, 0), probability)
    weights = tuple(math.log(own / most[word]) for (word, _), own in entries.items())
    return Lexicon(tuple(entries), None, weights if any(weights) else ())


def _split(line: Line, tabbed: bool) -> tuple[str, list[str]]:
    """The word, and what follows it and HTK's output symbol."""
    word, *fields = re.split(r"\s#\s", line.text, maxsplit=1)[0].split()
    if not fields:
        raise line.error(f"{word} has no phones. Put them after the word, separated by spaces.")
    if re.fullmatch(r"\d+,\d+", fields[0]):
        raise line.error(f"{fields[0]} has a decimal comma. Write a point.")
    if tabbed and re.match(r"[^\t ]+ +[^\s\[\d][^\t]*\t", line.text):
        raise line.error("a word cannot have a space in it. Join its parts with _.")
    if re.search(r'\t"[^\t]+"$', line.text):
        raise line.error("its phones are in quotes, as a spreadsheet writes them. Save it without.")
    word = unquoted(word) if re.fullmatch(r'".+"|.*\\.+', word) else word
    output = len(fields) > 1 and fields[0].startswith("[") and fields[0].endswith("]")
    return re.sub(r"(?<=.)\(\d+\)$", "", word), fields[output:]


def _numbers(line: Line, word: str, fields: list[str]) -> tuple[float, list[str]]:
    plain = [bool(_DECIMAL.fullmatch(own)) or own in ("0", "1") for own in fields[:MOST_NUMBERS]]
    full = len(plain) == MOST_NUMBERS and all(plain) and any(map(_DECIMAL.fullmatch, fields[1:MOST_NUMBERS]))
    count = MOST_NUMBERS if full else int(plain[0])
    while count < min(len(fields), MOST_NUMBERS) and _DECIMAL.fullmatch(fields[count]):
        count += 1
    if count == len(fields):
        raise line.error(f"{word} has no phones. Put them after its probability.")
    if count and not 0 < float(fields[0]) <= 1:
        raise line.error(f"the probability {fields[0]} must be above 0 and at most 1.")
    return float(fields[0]) if count else 1.0, fields[count:]


def write_lexicon(path: Path, lexicon: Lexicon, spelled: Callable[[str], str] = str) -> None:
    """Sorted, with a probability after each word."""
    lines = (
        f"{spelled(word)} {max(math.exp(lexicon.log_probability(word, units)), 1e-9):.9f} {' '.join(units)}"
        for word, units in sorted(lexicon.entries, key=lambda entry: entry[0])
    )
    write_lines(path, lines)
