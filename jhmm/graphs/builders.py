"""Graphs for a transcript, and for everything that could have been said."""

import abc
import dataclasses
from collections.abc import Sequence

from jhmm.errors import require
from jhmm.graphs.expansion import expand
from jhmm.graphs.grammar import Grammar, loop_grammar, sentence_grammar
from jhmm.graphs.graph import Graph
from jhmm.graphs.unit_grammars import spelling_grammar, unit_grammar
from jhmm.language.lexicon import Lexicon
from jhmm.language.ngram import NGram
from jhmm.model.acoustic import AcousticModel

WORD_PAUSE = 0.5
UNIT_PAUSE = 0.1
CONTEXT_GROWTH = 1, 5, 15  # about how many copies of a word's states each width of context makes


def transcript_graph(
    model: AcousticModel,
    lexicon: Lexicon,
    words: Sequence[str],
    language_model: NGram | None = None,
    pause: float = WORD_PAUSE,
) -> Graph:
    """Build the graph of a transcript: its words in order, by any pronunciation.

    Args:
        model: gives the units' states and transitions.
        lexicon: gives the pronunciations, and the silence unit if there is one.
        words: the transcript.
        language_model: with one, each path has the weight that it has in `loop_graph`.
        pause: the probability of silence after each word.

    Returns:
        The graph, for `total_score`, `posteriors` or `best_path` on the model's scores.

    Raises:
        JhmmError: if the lexicon lacks a word, or the model lacks a unit.

    Examples:
        >>> topologies = dict.fromkeys(["N", "OW"], Topology.left_to_right(3))
        >>> model = AcousticModel.flat_start(topologies, [np.eye(2)])
        >>> transcript_graph(model, Lexicon.from_pronunciations({"no": ["N OW"]}), ["no", "no"]).num_states
        12
    """
    lexicon.require_words(words)
    return expand(sentence_grammar(words, language_model, pause), lexicon, model)


def loop_graph(
    model: AcousticModel, lexicon: Lexicon, language_model: NGram, pause: float = WORD_PAUSE
) -> Graph:
    """Build the graph of any sequence of the words that both the lexicon and the language model have.

    `lexicon.of_units` and a language model of units give a unit loop.

    Args:
        model: gives the units' states and transitions.
        lexicon: gives the pronunciations, and the silence unit if there is one.
        language_model: weights the sequences. A unigram gives a lexical tree.
        pause: the probability of silence after each word.

    Returns:
        The graph, for decoding or as a criterion's competitors.

    Raises:
        JhmmError: if the lexicon and the language model have no word in common, or the model lacks a unit.
    """
    return expand(loop_grammar(searchable(lexicon, language_model), language_model, pause), lexicon, model)


def searchable(lexicon: Lexicon, language_model: NGram) -> list[str]:
    """The words that both have."""
    words = [word for word in language_model.words if word in lexicon.pronunciations]
    require(words, "The language model and the lexicon have no word in common. Check their letter case.")
    return words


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
    def whole(self) -> Grammar:
        """The grammar of all that could be said."""

    def graph(self, model: AcousticModel) -> Graph:
        return expand(self.whole(), self.vocabulary, model)

    @abc.abstractmethod
    def grammar(self, words: Sequence[str]) -> Grammar:
        """The ways to say these words in the loop's tokens."""

    def reference(self, model: AcousticModel, words: Sequence[str]) -> Graph:
        """The paths of `graph` that say these words, with the same weights."""
        self.lexicon.require_words(words)
        return expand(self.grammar(words), self.vocabulary, model)

    def size(self, model: AcousticModel) -> int:
        """Roughly the graph's number of states, without contexts and without building it."""
        model.require_units(self.vocabulary.units)
        states = dict(zip(model.units, model.transitions.num_states, strict=True))
        known = self.vocabulary.pronunciations
        return sum(
            copies * sum(states[unit] for units in known.get(word, ()) for unit in units)
            for word, copies in self.language_model.copies.items()
        )

    def cost(self, model: AcousticModel) -> int:
        """Likewise the work of exact search on each frame, with contexts and the language model's arcs."""
        return self.size(model) * CONTEXT_GROWTH[model.tying.width] + len(self.language_model.entries) // 2


class WordLoop(Loop):
    """Any sequence of words."""

    @property
    def vocabulary(self) -> Lexicon:
        return self.lexicon

    def tokens(self, words: Sequence[str]) -> list[str]:
        return list(words)

    def whole(self) -> Grammar:
        return loop_grammar(searchable(self.lexicon, self.language_model), self.language_model, WORD_PAUSE)

    def grammar(self, words: Sequence[str]) -> Grammar:
        return sentence_grammar(words, self.language_model, WORD_PAUSE)


class UnitLoop(Loop):
    """Any sequence of the lexicon's units, under a language model of units. Small for any vocabulary."""

    @property
    def vocabulary(self) -> Lexicon:
        return self.lexicon.of_units

    def tokens(self, words: Sequence[str]) -> list[str]:
        return self.lexicon.spell(words)

    def whole(self) -> Grammar:
        order = self.language_model.order
        require(order <= 2, f"The language model of units has order {order}. Use a unigram or a bigram.")
        units = searchable(self.vocabulary, self.language_model)
        return unit_grammar(units, self.language_model, self.lexicon.silence, UNIT_PAUSE)

    def grammar(self, words: Sequence[str]) -> Grammar:
        return spelling_grammar(words, self.lexicon, self.language_model, UNIT_PAUSE)
