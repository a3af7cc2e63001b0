"""ARPA back-off language models."""

import math
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from jhmm.errors import JhmmError
from jhmm.formats.text import Line, read_lines, write_lines

Entry = tuple[tuple[str, ...], float, float]  # words, log10 probability, log10 back-off weight


def read_arpa(path: Path) -> tuple[Entry, ...]:
    lines = read_lines(path)
    start = next((index for index, line in enumerate(lines) if line.text == "\\data\\"), None)
    if start is None:
        raise JhmmError(f"{path} has no \\data\\ line. Give a language model in ARPA text format.")
    declared: dict[int, tuple[int, Line]] = {}
    entries: list[Entry] = []
    order = 0
    for line in lines[start + 1 :]:
        if line.text == "\\end\\":
            break
        if section := re.fullmatch(r"\\(\d{1,3})-grams:", line.text):
            order = int(section[1])
            if order not in declared:
                raise line.error(f"the header declares no {order}-grams.")
        elif order:
            entries.append(_entry(line, order))
        elif count := re.fullmatch(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,15})", line.text):
            declared[int(count[1])] = int(count[2]), line
        else:
            raise line.error("expected 'ngram N=COUNT' or '\\1-grams:'.")
    else:
        raise JhmmError(f"{path} has no \\end\\ line, so it is cut short. Copy or build it again.")
    found = Counter(len(words) for words, _, _ in entries)
    for order, (expected, line) in declared.items():
        if found[order] != expected:
            raise line.error(f"{expected} {order}-grams are declared, but the file has {found[order]}.")
    if not found[1]:
        raise JhmmError(f"{path} has no unigrams. Give a complete ARPA file.")
    return tuple(entries)


def write_arpa(path: Path, entries: Sequence[Entry]) -> None:
    counts = Counter(len(words) for words, _, _ in entries)

    def lines() -> Iterator[str]:
        orders = range(1, max(counts) + 1)
        yield from ["\\data\\", *(f"ngram {order}={counts[order]}" for order in orders)]
        for order in orders:
            yield f"\n\\{order}-grams:"
            for words, probability, backoff in entries:
                if len(words) == order:
                    last = f"\t{max(backoff, -99):.7g}" if backoff and order < orders[-1] else ""
                    yield f"{max(probability, -99):.7g}\t{' '.join(words)}{last}"
        yield "\n\\end\\"

    write_lines(path, lines())


def _entry(line: Line, order: int) -> Entry:
    fields = line.text.split()
    try:
        probability, backoff = map(float, [fields[0], *(fields[order + 1 :] or ["0"])])
    except ValueError:
        probability = backoff = math.nan
    if len(fields) <= order or not (probability <= 1e-4 and backoff < 1e30):
        raise line.error(f"expected a log probability, {order} word(s) and perhaps a back-off weight.")
    return tuple(map(sys.intern, fields[1 : order + 1])), probability, backoff
