"""Error rates, with their uncertainty. This module does not import JAX."""

import dataclasses
import math
from collections.abc import Hashable, Sequence

import numpy as np

from jhmm import display
from jhmm.errors import require
from jhmm.reporting import log
from jhmm.scoring.edit_distance import WORDS, locate_errors

Texts = Sequence[Sequence[Hashable]]
REPLICATIONS = 10_000
FEWEST = 10  # utterances, or blocks of words, from which a bootstrap says anything


@dataclasses.dataclass(frozen=True)
class ErrorRate:
    """The errors in some hypotheses, with their uncertainty. `error_rate` returns one.

    Attributes:
        rate: the errors as a percentage of `words`.
        interval: the rate's 95% interval. It comes from resampling the utterances, or blocks of words if
            there are fewer than 10 utterances. If there are also fewer than 100 words, there is no interval,
            and both its ends are NaN.
        words: how many the references have.
        substitutions: reference words that were recognised as others.
        deletions: reference words that were missed.
        insertions: recognised words that stand for no reference word.
        by_utterance: each utterance's errors of all three kinds.
    """

    rate: float
    interval: tuple[float, float]
    words: int
    substitutions: int
    deletions: int
    insertions: int
    by_utterance: Sequence[int] = dataclasses.field(repr=False)
    _by_block: Sequence[int] = dataclasses.field(default=(), repr=False, kw_only=True)
    # The references' length, if alternatives make `words` depend on the hypotheses.
    _length: int | None = dataclasses.field(default=None, repr=False, kw_only=True)

    def probability_better(self, other: "ErrorRate") -> float:
        """The share of resamplings with fewer errors than `other`. A tie counts half.

        Where there is too little to resample, and so no interval, this warns and returns NaN.
        """
        if (paired := self._paired(other, "probability that a system is better")) is None:
            return math.nan
        return float(np.mean(0.5 + 0.5 * np.sign(paired[1] - paired[0])))

    def gain_interval(self, other: "ErrorRate") -> tuple[float, float]:
        """The 95% interval of the share of `other`'s errors that this system removes.

        Both are resampled on the same utterances, so it is far narrower than their own intervals suggest.
        Where there is too little to resample, this warns and both ends are NaN.
        """
        if (paired := self._paired(other, "interval of a gain")) is None:
            return math.nan, math.nan
        ours, theirs = paired
        low, high = np.percentile((theirs - ours) / np.maximum(theirs, 1), [2.5, 97.5]).tolist()
        return low, high

    def _paired(self, other: "ErrorRate", wanted: str) -> np.ndarray | None:
        """This system's errors and the other's, in each resampling."""
        require(
            self._sizes == other._sizes,
            "The two error rates are of different references. Compare systems on one test set.",
        )
        if not self._resampled:
            log.warning("There is too little to resample, so there is no %s.", wanted)
            return None
        return _resample(np.array([errors._by_block or errors.by_utterance for errors in (self, other)]))

    @property
    def _sizes(self) -> tuple[int, int, int]:
        return self._length or self.words, len(self.by_utterance), len(self._by_block)

    @property
    def _resampled(self) -> bool:
        return not math.isnan(self.interval[0])

    def _repr_html_(self) -> str:
        header = "errors, %", "95% interval", "substitutions", "deletions", "insertions", "tokens"
        counts = self.substitutions, self.deletions, self.insertions, self.words
        interval = "{:.2f} to {:.2f}".format(*self.interval) if self._resampled else "none"
        return display.table("Error rate", header, [(f"{self.rate:.2f}", interval, *counts)])

    def __str__(self) -> str:
        interval = "95% interval {:.2f} to {:.2f}".format(*self.interval)
        if self._by_block:
            interval += f", from {len(self._by_block)} blocks of words"
        elif not self._resampled:
            interval = "too few utterances for an interval"
        return (
            f"{self.rate:.2f}% errors ({interval}): "
            f"{self.substitutions} substitutions, {self.deletions} deletions, "
            f"{self.insertions} insertions in {self.words} tokens"
        )


def count_errors(references: Texts, hypotheses: Texts) -> np.ndarray:
    """For each utterance: substitutions, deletions, insertions and the reference's length."""
    rows = [locate_errors(*pair).sum(0) for pair in _pairs(references, hypotheses)]
    return np.array(rows, int).reshape(-1, 4)


def _pairs(references: Texts, hypotheses: Texts) -> list[tuple[list[str], list[str]]]:
    require(
        len(references) == len(hypotheses),
        f"There are {len(references)} references but {len(hypotheses)} hypotheses. Give one for each.",
    )
    truth, said = (
        [text.split() if isinstance(text, str) else list(map(str, text)) for text in texts]
        for texts in (references, hypotheses)
    )
    return list(zip(truth, said, strict=True))


def error_rate(references: Texts, hypotheses: Texts) -> ErrorRate:
    """Count the fewest substitutions, deletions and insertions that turn references into hypotheses.

    Args:
        references: for each utterance, a list of labels or a string of words. They are compared as they are,
            with their letter case.
        hypotheses: one for each reference, in either form.

    Returns:
        An `ErrorRate`, with an interval from resampling utterances, or blocks of words if those are few.

    Raises:
        JhmmError: if the two lists differ in length, or the references have no words.

    Examples:
        >>> errors = error_rate(["call my home now"], ["call me home"])
        >>> errors.rate, errors.substitutions, errors.deletions
        (50.0, 1, 1)
    """
    pairs = _pairs(references, hypotheses)
    lengths = [len(reference) for reference, _ in pairs]
    if np.count_nonzero(lengths) >= FEWEST:
        return rate_of(count_errors(references, hypotheses))
    return rate_of_located([locate_errors(*pair) for pair in pairs], lengths)


def rate_of(counts: np.ndarray) -> ErrorRate:
    """From rows like those of `count_errors`."""
    return _rate(counts, counts if np.count_nonzero(counts[:, WORDS]) >= FEWEST else None)


def rate_of_located(tables: Sequence[np.ndarray], lengths: Sequence[int]) -> ErrorRate:
    """From each utterance's table like that of `locate_errors`, and the length of its reference.

    Neighbouring words' errors go together. So N words make √N blocks, which get longer as they get more.
    """
    counts, length = np.array([table.sum(0) for table in tables], int).reshape(-1, 4), sum(lengths)
    if np.count_nonzero(lengths) >= FEWEST:
        return dataclasses.replace(_rate(counts, counts), _length=length)
    if math.isqrt(length) < FEWEST:
        return dataclasses.replace(_rate(counts, None), _length=length)
    blocks = np.array([rows.sum(0) for rows in np.array_split(np.concatenate(tables), math.isqrt(length))])
    by_block = tuple(blocks[:, :WORDS].sum(1).tolist())
    return dataclasses.replace(_rate(counts, blocks), _by_block=by_block, _length=length)


def _rate(counts: np.ndarray, samples: np.ndarray | None) -> ErrorRate:
    substitutions, deletions, insertions, words = counts.sum(0).tolist()
    require(words, "The references have no words, so there is no error rate.")
    low = high = math.nan
    if samples is not None:
        errors, lengths = _resample(np.stack([samples[:, :WORDS].sum(1), samples[:, WORDS]]))
        low, high = np.percentile(100 * errors[lengths > 0] / lengths[lengths > 0], [2.5, 97.5]).tolist()
    rate, each = 100 * (substitutions + deletions + insertions) / words, counts[:, :WORDS].sum(1).tolist()
    return ErrorRate(rate, (low, high), words, substitutions, deletions, insertions, tuple(each))


def _resample(columns: np.ndarray) -> np.ndarray:
    """Sums over utterances or blocks drawn with replacement."""
    random, size = np.random.default_rng(0), columns.shape[1]
    parts = np.array_split(np.arange(REPLICATIONS), min(REPLICATIONS, 1 + size // 10))  # to bound the memory
    return np.hstack([columns[:, random.integers(size, size=(len(part), size))].sum(-1) for part in parts])
