"""Back-off language models, and their estimation from text."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Iterable, Sequence

from jhmm.errors import require

START, END = "<s>", "</s>"
NEVER = -99.0  # ARPA's log of zero


@dataclasses.dataclass(frozen=True)
class NGram:
    """An n-gram model as an ARPA file has it: words, log10 probability and log10 back-off weight."""

    entries: tuple[tuple[tuple[str, ...], float, float], ...] = dataclasses.field(repr=False)

    @classmethod
    def estimate(
        cls, sentences: Iterable[Sequence[str]], vocabulary: Iterable[str] = (), order: int = 2
    ) -> "NGram":
        """A unigram or bigram with Witten-Bell interpolation. Unseen words of `vocabulary` get a share."""
        require(order in (1, 2), f"The order of an estimated language model is 1 or 2, not {order}.")
        pairs = Counter(pair for text in sentences for pair in zip([START, *text], [*text, END], strict=True))
        require(pairs, "A language model needs at least one sentence.")
        counts, followers, totals = Counter[str](), Counter[str](), Counter[str]()
        for (history, word), count in pairs.items():
            counts[word] += count
            followers[history] += 1
            totals[history] += count
        words = sorted({*vocabulary, *counts})
        unigram = {w: (counts[w] + len(counts) / len(words)) / (pairs.total() + len(counts)) for w in words}
        backoff = {h: followers[h] / (followers[h] + totals[h]) for h in followers} if order == 2 else {}

        entries: list[tuple[tuple[str, ...], float, float]] = [
            ((START,), NEVER, math.log10(backoff.get(START, 1)))
        ]
        entries += [((word,), math.log10(unigram[word]), math.log10(backoff.get(word, 1))) for word in words]
        for (history, word), count in sorted(pairs.items()) if order == 2 else ():
            probability = count / (followers[history] + totals[history]) + backoff[history] * unigram[word]
            entries.append(((history, word), math.log10(probability), 0.0))
        return cls(tuple(entries))

    @functools.cached_property
    def order(self) -> int:
        return max(len(words) for words, _, _ in self.entries)

    @functools.cached_property
    def words(self) -> tuple[str, ...]:
        """The vocabulary, without the sentence marks."""
        return tuple(
            words[0] for words, _, _ in self.entries if len(words) == 1 and words[0] not in (START, END)
        )

    @property
    def unigram(self) -> "NGram":
        """The model with its longer n-grams left out."""
        return NGram(tuple((words, weight, 0.0) for words, weight, _ in self.entries if len(words) == 1))

    @functools.cached_property
    def listed(self) -> dict[tuple[str, ...], float]:
        """Natural log probabilities of the listed n-grams."""
        return {words: _natural(probability) for words, probability, _ in self.entries}

    @functools.cached_property
    def backoffs(self) -> dict[tuple[str, ...], float]:
        return {words: _natural(backoff) for words, _, backoff in self.entries if backoff}

    def log_probability(self, word: str, history: Sequence[str] = ()) -> float:
        """The natural log of P(word | history). A model that lacks `</s>` lets a sentence end anywhere."""
        history = tuple(history)
        if (*history, word) in self.listed:
            return self.listed[(*history, word)]
        if not history:
            return 0.0 if word == END else -math.inf
        return self.backoffs.get(history, 0.0) + self.log_probability(word, history[1:])


def _natural(log10: float) -> float:
    return -math.inf if log10 <= NEVER else log10 * math.log(10)
