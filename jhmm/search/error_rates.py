"""Error rates, with their uncertainty. This module does not import JAX."""

import dataclasses
from collections.abc import Hashable, Sequence

import kaldialign
import numpy as np

from jhmm import display
from jhmm.errors import require

Texts = Sequence[Sequence[Hashable]]
REPLICATIONS = 10_000


@dataclasses.dataclass(frozen=True)
class ErrorRate:
    """Errors among `words` reference words. `rate` and its 95% `interval` are percentages."""

    rate: float
    interval: tuple[float, float]
    words: int
    substitutions: int
    deletions: int
    insertions: int
    by_utterance: Sequence[int] = dataclasses.field(repr=False)  # errors of all three kinds

    def probability_better(self, other: "ErrorRate") -> float:
        """The share of resamplings with fewer errors than `other`. A tie counts half."""
        require(
            (self.words, len(self.by_utterance)) == (other.words, len(other.by_utterance)),
            "The two error rates are of different references. Compare systems on one test set.",
        )
        margins = _resample(np.subtract(other.by_utterance, self.by_utterance)[None])
        return float(np.mean(0.5 + 0.5 * np.sign(margins)))

    def _repr_html_(self) -> str:
        header = "errors, %", "95% interval", "substitutions", "deletions", "insertions", "tokens"
        counts = self.substitutions, self.deletions, self.insertions, self.words
        row = f"{self.rate:.2f}", "{:.2f} to {:.2f}".format(*self.interval), *counts
        return display.table("Error rate", header, [row])

    def __str__(self) -> str:
        return (
            f"{self.rate:.2f}% errors (95% interval {self.interval[0]:.2f} to {self.interval[1]:.2f}): "
            f"{self.substitutions} substitutions, {self.deletions} deletions, "
            f"{self.insertions} insertions in {self.words} tokens"
        )


def count_errors(references: Texts, hypotheses: Texts) -> np.ndarray:
    """For each utterance: substitutions, deletions, insertions and the reference's length."""
    require(
        len(references) == len(hypotheses),
        f"There are {len(references)} references but {len(hypotheses)} hypotheses. Give one for each.",
    )
    rows = []
    for pair in zip(references, hypotheses, strict=True):
        reference, hypothesis = (
            text.split() if isinstance(text, str) else list(map(str, text)) for text in pair
        )
        edits = kaldialign.edit_distance(reference, hypothesis)
        rows.append((edits["sub"], edits["del"], edits["ins"], len(reference)))
    return np.array(rows, int).reshape(-1, 4)


def error_rate(references: Texts, hypotheses: Texts) -> ErrorRate:
    """The error rate, with an interval from resampling utterances."""
    return rate_of(count_errors(references, hypotheses))


def rate_of(counts: np.ndarray) -> ErrorRate:
    """From rows like those of `count_errors`."""
    substitutions, deletions, insertions, words = counts.sum(0).tolist()
    require(words, "The references have no words, so there is no error rate.")
    each = counts[:, :3].sum(1)
    errors, lengths = _resample(np.stack([each, counts[:, 3]]))
    low, high = np.percentile(100 * errors[lengths > 0] / lengths[lengths > 0], [2.5, 97.5]).tolist()
    rate = 100 * (substitutions + deletions + insertions) / words
    return ErrorRate(rate, (low, high), words, substitutions, deletions, insertions, tuple(each.tolist()))


def _resample(columns: np.ndarray) -> np.ndarray:
    """Sums over utterances drawn with replacement.

    kaldialign's bootstrap gives a symmetric interval, which can go below zero, and counts a tie as a loss.
    """
    random, size = np.random.default_rng(0), columns.shape[1]
    parts = np.array_split(np.arange(REPLICATIONS), min(REPLICATIONS, 1 + size // 10))  # to bound the memory
    return np.hstack([columns[:, random.integers(size, size=(len(own), size))].sum(-1) for own in parts])
