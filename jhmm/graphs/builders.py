"""Graphs for a transcript, and for everything that could have been said."""

import abc
import dataclasses
from collections.abc import Sequence

from jhmm.errors import require
from jhmm.graphs.expansion import expand
from jhmm.graphs.grammar import Grammar, loop_grammar, sentence_grammar, spelling_grammar, unit_grammar
from jhmm.graphs.graph import Graph
from jhmm.graphs.lexicon import Lexicon
from jhmm.graphs.ngram import NGram
from jhmm.model.acoustic import AcousticModel

WORD_PAUSE = 0.5
UNIT_PAUSE = 0.1


def transcript_graph(
    model: AcousticModel,
    lexicon: Lexicon,
    words: Sequence[str],
    language_model: NGram | None = None,
    pause: float = WORD_PAUSE,
) -> Graph:
    """The words in order, by any pronunciation, with silence after each with probability `pause`.

    With a language model, each path has the weight that it has in `loop_graph`.
    """
    lexicon.require_words(words)
    return expand(sentence_grammar(words, language_model, pause), lexicon, model)


def loop_graph(
    model: AcousticModel, lexicon: Lexicon, language_model: NGram, pause: float = WORD_PAUSE
) -> Graph:
    """Any sequence of the words that both the lexicon and the unigram or bigram have.

    A unigram gives a lexical tree. `lexicon.of_units` and a model of units give a unit loop.
    """
    require_searchable(lexicon, language_model)
    words = [word for word in language_model.words if word in lexicon.pronunciations]
    return expand(loop_grammar(words, language_model, pause), lexicon, model)


def require_searchable(lexicon: Lexicon, language_model: NGram) -> None:
    require(
        language_model.order <= 2,
        f"The language model has order {language_model.order}. Use a unigram or a bigram.",
    )
    require(
        not set(language_model.words).isdisjoint(lexicon.words),
        "The language model and the lexicon have no word in common. Check their letter case.",
    )


@dataclasses.dataclass(frozen=True)
class Loop(abc.ABC):
    """Everything that could have been said: what a decoder searches, and what a transcript competes with."""

    lexicon: Lexicon
    language_model: NGram

    @property
    @abc.abstractmethod
    def vocabulary(self) -> Lexicon:
        """The tokens that the loop puts out."""

    @abc.abstractmethod
    def tokens(self, words: Sequence[str]) -> list[str]:
        """A transcript in those tokens."""

    @abc.abstractmethod
    def graph(self, model: AcousticModel) -> Graph: ...

    @abc.abstractmethod
    def grammar(self, words: Sequence[str]) -> Grammar:
        """The ways to say these words in the loop's tokens."""

    def reference(self, model: AcousticModel, words: Sequence[str]) -> Graph:
        """The paths of `graph` that say these words, with the same weights."""
        self.lexicon.require_words(words)
        return expand(self.grammar(words), self.vocabulary, model)

    def size(self, model: AcousticModel) -> int:
        """Roughly the graph's number of states, without building it."""
        model.require_units(self.vocabulary.units)
        states = dict(zip(model.units, model.transitions.num_states, strict=True))
        spellings = (self.vocabulary.pronunciations.get(word, []) for word in self.language_model.words)
        return sum(states[unit] for alternatives in spellings for units in alternatives for unit in units)


class WordLoop(Loop):
    """Any sequence of words."""

    @property
    def vocabulary(self) -> Lexicon:
        return self.lexicon

    def tokens(self, words: Sequence[str]) -> list[str]:
        return list(words)

    def graph(self, model: AcousticModel) -> Graph:
        return loop_graph(model, self.lexicon, self.language_model)

    def grammar(self, words: Sequence[str]) -> Grammar:
        return sentence_grammar(words, self.language_model, WORD_PAUSE)


class UnitLoop(Loop):
    """Any sequence of the lexicon's units, under a language model of units. Small for any vocabulary."""

    @property
    def vocabulary(self) -> Lexicon:
        return self.lexicon.of_units

    def tokens(self, words: Sequence[str]) -> list[str]:
        return self.lexicon.spell(words)

    def graph(self, model: AcousticModel) -> Graph:
        require_searchable(self.vocabulary, self.language_model)
        units = [unit for unit in self.language_model.words if unit in self.vocabulary.pronunciations]
        return expand(
            unit_grammar(units, self.language_model, self.lexicon.silence, UNIT_PAUSE), self.vocabulary, model
        )

    def grammar(self, words: Sequence[str]) -> Grammar:
        return spelling_grammar(words, self.lexicon, self.language_model, UNIT_PAUSE)
