"""Back-off language models."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Iterable, Sequence

from jhmm.language.smoothing import END, NEVER, START, Smoothing, interpolate


@dataclasses.dataclass(frozen=True)
class NGram:
    """A back-off language model of any order. Make one with `NGram.estimate` or `read_language_model`.

    Attributes:
        entries: as an ARPA file has them: each n-gram's words, log10 probability and log10 back-off weight.

    Examples:
        >>> ngram = NGram.estimate([["call", "home"], ["call", "work"], ["go", "home"]])
        >>> ngram.order, sorted(ngram.words)
        (2, ['call', 'go', 'home', 'work'])
        >>> ngram.log_probability("home", ["go"]) > ngram.log_probability("work", ["go"])
        True
    """

    entries: tuple[tuple[tuple[str, ...], float, float], ...] = dataclasses.field(repr=False)

    @classmethod
    def estimate(
        cls,
        sentences: Iterable[Sequence[str]],
        vocabulary: Iterable[str] = (),
        order: int = 2,
        *,
        smoothing: Smoothing = "witten-bell",
        least: int = 1,
    ) -> "NGram":
        """Estimate an interpolated model from text.

        Args:
            sentences: each a list of words.
            vocabulary: further words, which get a share though they were not seen.
            order: the words in the longest n-grams.
            smoothing: "witten-bell" suits little text, and its unigrams are the words' frequencies. On more,
                "kneser-ney", the modified form, predicts better.
            least: n-grams of three or more words are kept if they were seen so many times.

        Returns:
            The model.
        """
        return cls(interpolate(sentences, vocabulary, order, smoothing, least))

    @functools.cached_property
    def order(self) -> int:
        """The number of words in the longest n-gram."""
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
        return self.up_to(1)

    def up_to(self, order: int) -> "NGram":
        """The model without its n-grams of more than `order` words."""
        kept = (entry for entry in self.entries if len(entry[0]) <= order)
        return NGram(tuple((words, p, backoff if len(words) < order else 0.0) for words, p, backoff in kept))

    @functools.cached_property
    def listed(self) -> dict[tuple[str, ...], float]:
        """Natural log probabilities of the listed n-grams."""
        return {words: _natural(probability) for words, probability, _ in self.entries}

    @functools.cached_property
    def backoffs(self) -> dict[tuple[str, ...], float]:
        return {words: _natural(backoff) for words, _, backoff in self.entries if backoff}

    @functools.cached_property
    def followers(self) -> dict[tuple[str, ...], list[str]]:
        """The words listed after each history. Histories that it lacks predict as their suffixes do."""
        table: dict[tuple[str, ...], list[str]] = {(): []}
        for words, _, _ in self.entries:
            table.setdefault(words[:-1], []).append(words[-1])
        return table

    @functools.cached_property
    def copies(self) -> Counter[str]:
        """How often a graph spells each word out: for its unigram, and for each history that ends in it."""
        longest = max(self.order - 1, 1)
        return Counter(words[-1] for words, _, _ in self.entries if len(words) <= longest)

    def advance(self, history: tuple[str, ...], word: str) -> tuple[tuple[str, ...], float]:
        """The shortest history that predicts as these words do, and the back-off weight of the rest."""
        history, weight = (*history, word)[max(len(history) + 2 - self.order, 0) :], 0.0
        while history not in self.followers:
            history, weight = history[1:], weight + self.backoffs.get(history, 0.0)
        return history, weight

    def log_probability(self, word: str, history: Sequence[str] = ()) -> float:
        """The natural log of P(word | history). A model that lacks `</s>` lets a sentence end anywhere."""
        history = tuple(history)[max(len(history) + 1 - self.order, 0) :]
        if (*history, word) in self.listed:
            return self.listed[(*history, word)]
        if not history:
            return 0.0 if word == END else -math.inf
        return self.backoffs.get(history, 0.0) + self.log_probability(word, history[1:])


def _natural(log10: float) -> float:
    return -math.inf if log10 <= NEVER else log10 * math.log(10)
