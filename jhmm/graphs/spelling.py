"""Put pronunciations and pauses into a grammar, which gives a graph of units."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jhmm.graphs.grammar import Grammar
from jhmm.graphs.graph import NO_WORD, SILENCE
from jhmm.language.lexicon import Lexicon

EMPTY = -1  # in place of a unit, on an arc that takes no time
EITHER = 2  # in place of whether a unit begins or ends a word
START, FINAL = 0, 1  # nodes


class UnitArcs(NamedTuple):
    """Each field has an entry for each arc. The unit after the model's last is garbage."""

    source: np.ndarray
    target: np.ndarray
    unit: np.ndarray
    word: np.ndarray
    begins: np.ndarray
    ends: np.ndarray
    origin: np.ndarray  # the grammar's node that the arc leaves or belongs to
    pause: np.ndarray  # whether it is a silence between words
    weight: np.ndarray
    grammar: np.ndarray  # which of those that were spelled together


class _Branch(NamedTuple):
    """What is left of a pronunciation, and where it leads."""

    units: Sequence[str]
    word: int
    weight: float
    target: int


def spell(grammar: Grammar, lexicon: Lexicon, units: Sequence[str]) -> UnitArcs:
    """Pronunciations that leave the same node share their prefixes, which makes a lexical tree."""
    numbers, size = {unit: number for number, unit in enumerate(units)}, len(grammar.pauses)
    rows: list[tuple[float, ...]] = []
    nodes = 2 + 2 * size

    def link(source: int, target: int, weight: float) -> None:
        rows.append((source, target, EMPTY, NO_WORD, 0, 0, 0, False, weight))

    def pause(node: int, source: int, target: int, weight: float) -> None:
        rows.append((source, target, numbers[lexicon.silence or ""], SILENCE, 1, 1, node, True, weight))

    def tree(node: int, leaving: list[_Branch]) -> None:
        """A word's number goes on the first unit that is its alone, and its weight on its last unit."""
        nonlocal nodes
        pending = [(depart[node], leaving)]
        for source, branches in pending:
            shared, begins = defaultdict(list), source == depart[node]
            for branch in branches:
                if len(branch.units) > 1:
                    shared[branch.units[0]].append(branch)
                    continue
                flags = (begins, 1) if grammar.of_words else (EITHER, EITHER)
                last = numbers[branch.units[0]]
                rows.append((source, branch.target, last, branch.word, *flags, node, 0, branch.weight))
            for unit, group in shared.items():
                alone = all(branch.word == group[0].word for branch in group)
                word = group[0].word if alone else NO_WORD
                rows.append((source, nodes, numbers[unit], word, begins, 0, node, 0, 0.0))
                rest = [_Branch(b.units[1:], NO_WORD if alone else b.word, *b[2:]) for b in group]
                pending.append((nodes, rest))
                nodes += 1

    arrive, depart = range(2, 2 + size), list(range(2 + size, nodes))
    for node, (without, silent) in enumerate(grammar.pauses):
        if node in grammar.garbage:
            rows.append((arrive[node], depart[node], len(units), NO_WORD, 1, 1, node, False, 0.0))
        elif lexicon.silence is not None and (without or silent > -math.inf):
            link(arrive[node], depart[node], without)
            if silent > -math.inf:
                pause(node, arrive[node], depart[node], silent)
        else:
            depart[node] = arrive[node]

    link(START, arrive[0], 0.0)
    for node, weight in grammar.finals.items():
        link(depart[node], FINAL, weight)
    leaving = defaultdict(list)
    for source, target, word, weight in grammar.arcs:
        if word is None:
            link(depart[source], arrive[target], weight)
        elif word == lexicon.silence and word not in lexicon.pronunciations:
            pause(source, depart[source], arrive[target], weight)
        else:
            for spelling in lexicon.pronunciations[word]:
                total = weight + lexicon.log_probability(word, spelling)
                leaving[source].append(_Branch(spelling, lexicon.numbers[word], total, arrive[target]))
    for source, branches in leaving.items():
        tree(source, branches)
    *columns, weights = np.array(rows, float).T
    return UnitArcs._make(
        [*(column.astype(np.int64) for column in columns), weights, np.zeros(len(rows), int)]
    )


def spell_all(grammars: Sequence[Grammar], lexicon: Lexicon, units: Sequence[str]) -> UnitArcs:
    """Side by side, in one graph in which they share only the start and the final node."""
    parts, shift = [], 0
    for number, grammar in enumerate(grammars):
        arcs = spell(grammar, lexicon, units)
        source, target = (np.where(nodes > FINAL, nodes + shift, nodes) for nodes in arcs[:2])
        parts.append(arcs._replace(source=source, target=target, grammar=arcs.grammar + number))
        shift = max(source.max(), target.max()) - FINAL
    return UnitArcs._make(map(np.concatenate, zip(*parts, strict=True)))
