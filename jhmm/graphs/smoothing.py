"""Estimate an n-gram model from text (Chen and Goodman, "An Empirical Study of Smoothing Techniques for
Language Modeling")."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Literal

from jhmm.errors import require, require_choice

START, END = "<s>", "</s>"
NEVER = -99.0  # ARPA's log of zero
Smoothing = Literal["witten-bell", "kneser-ney"]
Words = tuple[str, ...]


def interpolate(
    sentences: Iterable[Sequence[str]],
    vocabulary: Iterable[str],
    order: int,
    smoothing: Smoothing,
    least: int,
) -> tuple[tuple[Words, float, float], ...]:
    """The entries of an `NGram`."""
    require(isinstance(order, int) and order >= 1, f"The order must be a whole number from 1, not {order}.")
    require_choice("smoothing", smoothing, "witten-bell", "kneser-ney")
    counts = [Counter[Words]() for _ in range(order)]
    for sentence in sentences:
        text = (START, *sentence, END)
        for extra, own in enumerate(counts):
            own.update(zip(*(text[start:] for start in range(extra + 1)), strict=False))
    require(counts[0].pop((START,), 0), "A language model needs at least one sentence.")
    counts[0].update(dict.fromkeys([(word,) for word in vocabulary], 0))

    probabilities: dict[Words, float] = {(): 1 / len(counts[0])}
    backoffs: dict[Words, float] = {}
    for extra, seen in enumerate(counts):
        used = seen
        if smoothing == "kneser-ney" and extra + 1 < order:  # It counts the distinct words before each.
            used = Counter(words[1:] for words in counts[extra + 1])
            used.update({words: count for words, count in seen.items() if words[0] == START})
        discounts = _discounts(used) if smoothing == "kneser-ney" else (0.0,) * 4
        totals, kept = defaultdict[Words, float](float), defaultdict[Words, float](float)
        shares = {}
        for words, count in seen.items():
            totals[words[:-1]] += used[words] + (smoothing == "witten-bell" and count > 0)
            if extra < 2 or count >= least:
                shares[words] = used[words] - discounts[min(used[words], 3)]
                kept[words[:-1]] += shares[words]
        backoffs |= {history: 1 - own / totals[history] for history, own in kept.items()}
        for words in sorted(shares):
            lower = backoffs[words[:-1]] * probabilities[words[1:]]
            probabilities[words] = shares[words] / totals[words[:-1]] + lower

    def entry(words: Words, weight: float) -> tuple[Words, float, float]:
        return words, weight, math.log10(backoffs.get(words, 1))

    return entry((START,), NEVER), *(entry(w, math.log10(p)) for w, p in probabilities.items() if w)


def _discounts(counts: Counter[Words]) -> tuple[float, ...]:
    """For counts of 0, 1, 2 and more. Fixed ones stand in where there is too little text to tell."""
    times = Counter(counts.values())
    if all(times[count] for count in (1, 2, 3, 4)):
        ratio = times[1] / (times[1] + 2 * times[2])
        found = [count - (count + 1) * ratio * times[count + 1] / times[count] for count in (1, 2, 3)]
        if min(found) > 0:
            return 0.0, *found
    return 0.0, 0.5, 1.0, 1.5
