"""Graphs over words, before pronunciations and states are put in."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Hashable, Sequence

from jhmm.errors import require
from jhmm.graphs.lexicon import Lexicon
from jhmm.graphs.ngram import END, START, NGram

EDGE_PAUSE = 0.5  # the probability of silence before the first word
# Up to this many words every pair gets an arc, which is exact. Past it, histories share a back-off
# node, so a listed pair can also be reached by backing off.
DENSE_VOCABULARY = 150


@dataclasses.dataclass
class Grammar:
    """A weighted acceptor of words, from node 0. An arc with no word is taken without speaking."""

    # For each node, the log weights of passing it without silence and with silence.
    pauses: list[tuple[float, float]] = dataclasses.field(default_factory=list)
    arcs: list[tuple[int, int, str | None, float]] = dataclasses.field(default_factory=list)
    finals: dict[int, float] = dataclasses.field(default_factory=dict)
    # In a transcript, the words that come before a node, and what tells it from others that follow them.
    places: dict[int, tuple[int, Hashable]] = dataclasses.field(default_factory=dict)
    # Nodes that take a frame of garbage, each with whether it stands for a word.
    garbage: dict[int, bool] = dataclasses.field(default_factory=dict)

    def add_node(self, pause: float = 0.0) -> int:
        """A node with this probability of silence."""
        self.pauses.append((math.log1p(-pause), math.log(pause) if pause else -math.inf))
        return len(self.pauses) - 1

    def add_arc(self, source: int, target: int, word: str | None, weight: float) -> None:
        if weight > -math.inf:
            self.arcs.append((source, target, word, weight))


def _weight(language_model: NGram | None, history: str, word: str) -> float:
    return language_model.log_probability(word, [history]) if language_model else 0.0


def _start(pause: float) -> Grammar:
    require(0 <= pause < 1, f"The probability of a pause must be at least 0 and below 1, not {pause}.")
    grammar = Grammar()
    grammar.add_node(EDGE_PAUSE if pause else 0.0)
    return grammar


def sentence_grammar(words: Sequence[str], language_model: NGram | None, pause: float) -> Grammar:
    """One sentence, with the weight that `loop_grammar` gives it."""
    grammar, history = _start(pause), START
    for node, word in enumerate(words):
        grammar.add_arc(node, grammar.add_node(pause), word, _weight(language_model, history, word))
        history = word
    grammar.finals[len(words)] = _weight(language_model, history, END)
    grammar.places = {node: (node, None) for node in range(len(words) + 1)}
    return grammar


def unit_grammar(units: Sequence[str], language_model: NGram, silence: str | None, pause: float) -> Grammar:
    """Any sequence of units. All pauses share one silence, after which the history is forgotten.

    A silence for each history, as words have, would be most of the graph.
    """
    grammar = Grammar()
    nodes = {history: grammar.add_node() for history in [START, *units]}
    entries = {unit: grammar.add_node() for unit in units}
    if silence is not None:
        entries[silence], nodes[silence] = grammar.add_node(), grammar.add_node()
    for unit, entry in entries.items():
        grammar.add_arc(entry, nodes[unit], unit, 0.0)
    for history, node in nodes.items():
        grammar.finals[node] = _unit_weight(language_model, silence, pause, history, END)
        for unit, entry in entries.items():
            grammar.add_arc(node, entry, None, _unit_weight(language_model, silence, pause, history, unit))
    return grammar


def _unit_weight(language_model: NGram, silence: str | None, pause: float, history: str, unit: str) -> float:
    if history == silence:
        return -math.inf if unit == silence else language_model.log_probability(unit)
    pause = 0.0 if silence is None else EDGE_PAUSE if history == START else pause
    return math.log(pause) if unit == silence else math.log1p(-pause) + _weight(language_model, history, unit)


def spelling_grammar(words: Sequence[str], lexicon: Lexicon, language_model: NGram, pause: float) -> Grammar:
    """Every spelling of a sentence in units, once each, with the weight that `unit_grammar` gives it."""
    grammar, silence = Grammar(), lexicon.silence
    # A place is (words begun, units still to say). Nodes are sets of places, which makes the result
    # deterministic, so that no sequence of units counts twice. A node has one entry, shared by its arcs.
    Places = frozenset[tuple[int, tuple[str, ...]]]
    queue: list[tuple[Places, str, int]] = [(frozenset({(0, ())}), START, grammar.add_node())]
    entries: dict[tuple[Places, str], int] = {}
    for places, history, node in queue:
        onward = defaultdict(set)
        for begun, rest in places:
            if rest:
                onward[rest[0]].add((begun, rest[1:]))
                continue
            if silence not in (None, history):
                onward[silence or ""].add((begun, rest))
            if begun == len(words):
                grammar.finals[node] = _unit_weight(language_model, silence, pause, history, END)
            else:
                for units in lexicon.pronunciations[words[begun]]:
                    onward[units[0]].add((begun + 1, units[1:]))
        for unit, reached in sorted(onward.items()):
            key = (frozenset(reached), unit)
            if key not in entries:
                entries[key], after = grammar.add_node(), grammar.add_node()
                grammar.add_arc(entries[key], after, unit, 0.0)
                queue.append((*key, after))
                first = min(begun for begun, _ in reached)
                grammar.places[entries[key]] = first, (frozenset((b - first, r) for b, r in reached), unit)
            grammar.add_arc(
                node, entries[key], None, _unit_weight(language_model, silence, pause, history, unit)
            )
    return grammar


def loop_grammar(words: Sequence[str], language_model: NGram, pause: float) -> Grammar:
    """Any sequence of `words`, weighted by a unigram or bigram."""
    grammar, known = _start(pause), set(words)
    followers = defaultdict(list)
    for ngram in language_model.listed:
        if len(ngram) == 2 and ngram[1] in known:
            followers[ngram[0]].append(ngram[1])

    # Words that predict the same future share a node, and so a silence and a lexical tree.
    futures: dict[object, int] = {}
    histories, after = {START: 0}, {}
    for word in words:
        backoff = language_model.backoffs.get((word,), 0.0)
        future = word if followers[word] else (backoff, _weight(language_model, word, END))
        if future not in futures:
            futures[future] = histories[word] = grammar.add_node(pause)
        after[word] = futures[future]

    predicted = dict.fromkeys(word for history in histories for word in followers[history])
    dense = bool(predicted) and len(words) <= DENSE_VOCABULARY
    entries = {word: grammar.add_node() for word in (words if dense else predicted)}
    for word, entry in entries.items():
        grammar.add_arc(entry, after[word], word, 0.0)
    if not dense:
        shared = grammar.add_node()
        for history, node in histories.items():
            grammar.add_arc(node, shared, None, language_model.backoffs.get((history,), 0.0))
        for word in words:
            target, label = (entries[word], None) if word in entries else (after[word], word)
            grammar.add_arc(shared, target, label, language_model.log_probability(word))
    for history, node in histories.items():
        grammar.finals[node] = _weight(language_model, history, END)
        for word in words if dense else followers[history]:
            grammar.add_arc(node, entries[word], None, _weight(language_model, history, word))
    return grammar
