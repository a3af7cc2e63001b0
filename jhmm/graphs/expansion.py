"""Expand a grammar into a Graph: words into units, and units into states."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jhmm.errors import require
from jhmm.graphs.grammar import Grammar
from jhmm.graphs.graph import NO_WORD, SILENCE, Graph
from jhmm.graphs.layout import integers
from jhmm.graphs.lexicon import Lexicon
from jhmm.model.acoustic import AcousticModel

SMALL_HUB = 32  # A hub is replaced by direct arcs if that takes no more than this many.


class _Arc(NamedTuple):
    source: int  # states count up from 1, and hubs down from -1
    target: int
    weight: float
    word: int = NO_WORD
    leaves: int = -1
    enters: int = -1


class _Branch(NamedTuple):
    """What is left of a pronunciation, and where it leads."""

    units: Sequence[str]
    word: int
    weight: float
    target: int


def expand(grammar: Grammar, lexicon: Lexicon, model: AcousticModel) -> Graph:
    """Pronunciations that leave the same node share their prefixes, which makes a lexical tree."""
    return expand_with_sources(grammar, lexicon, model)[0]


def expand_with_sources(
    grammar: Grammar, lexicon: Lexicon, model: AcousticModel
) -> tuple[Graph, list[tuple[int, bool]]]:
    """The graph, and for each state the node that it comes from and whether it is that node's pause.

    Garbage emits the pdf after the model's last.
    """
    model.require_units(lexicon.units)
    network, sources = _Network(model), list[tuple[int, bool]]()

    def claim(node: int, pause: bool) -> None:
        sources.extend([(node, pause)] * (len(network.pdfs) - len(sources)))

    arrive = []
    for node in range(len(grammar.pauses)):
        arrive.append(network.add_garbage() if node in grammar.garbage else network.add_hub())
        claim(node, False)
    depart = list(arrive)
    for node, (without, silent) in enumerate(grammar.pauses):
        if lexicon.silence is not None and (without or silent > -math.inf):
            depart[node] = network.add_hub()
            network.link(_Arc(arrive[node], depart[node], without))
            if silent > -math.inf:
                network.add_unit(lexicon.silence, arrive[node], depart[node], silent, SILENCE)
                claim(node, True)

    network.link(_Arc(0, arrive[0], 0.0))
    for node, weight in grammar.finals.items():
        network.link(_Arc(depart[node], 0, weight))
    branches = defaultdict(list)
    for source, target, word, weight in grammar.arcs:
        if word is None:
            network.link(_Arc(depart[source], arrive[target], weight))
        elif word == lexicon.silence and word not in lexicon.pronunciations:
            network.add_unit(word, depart[source], arrive[target], weight, SILENCE)
            claim(source, True)
        else:
            for units in lexicon.pronunciations[word]:
                branches[source].append(_Branch(units, lexicon.numbers[word], weight, arrive[target]))
    for source, leaving in branches.items():
        network.add_tree(depart[source], leaving)
        claim(source, False)
    return network.to_graph(), sources


def choice_graph(model: AcousticModel) -> Graph:
    """Any one unit. Arc u ends the paths of unit u, and of no other."""
    network = _Network(model)
    exits = [network.add_hub() for _ in model.units]
    for hub in exits:
        network.link(_Arc(hub, 0, 0.0))
    for unit, hub in zip(model.units, exits, strict=True):
        network.add_unit(unit, 0, hub, 0.0, NO_WORD)
    return network.to_graph(exits)


class _Network:
    """States, hubs and arcs under construction."""

    def __init__(self, model: AcousticModel) -> None:
        self.model = model
        self.numbers = {unit: number for number, unit in enumerate(model.units)}
        transitions = model.transitions
        self.tying = np.asarray(model.tying.table).tolist()
        self.unit_of = np.asarray(transitions.unit)
        self.ends = np.stack([np.asarray(transitions.source), np.asarray(transitions.target)], 1).tolist()
        self.transitions: dict[int, list[int]] = {}
        self.pdfs: list[int] = []
        self.arcs: list[_Arc | None] = []
        self.hubs: dict[int, tuple[list[int], list[int]]] = {}  # the arcs into and out of each

    def add_hub(self) -> int:
        self.hubs[-len(self.hubs) - 1] = ([], [])
        return -len(self.hubs)

    def add_garbage(self) -> int:
        self.pdfs.append(self.model.mixtures.num_pdfs)
        return len(self.pdfs)

    def link(self, arc: _Arc) -> None:
        if arc.target < 0:
            self.hubs[arc.target][0].append(len(self.arcs))
        if arc.source < 0:
            self.hubs[arc.source][1].append(len(self.arcs))
        self.arcs.append(arc)

    def add_unit(self, name: str, before: int, after: int, weight: float, word: int) -> None:
        unit, base = self.numbers[name], len(self.pdfs)
        self.pdfs += [pdf for pdf in self.tying[unit] if pdf >= 0]
        if unit not in self.transitions:
            self.transitions[unit] = np.flatnonzero(self.unit_of == unit).tolist()
        for transition in self.transitions[unit]:
            source, target = self.ends[transition]
            if source == 0:
                self.link(_Arc(before, base + target, weight, word, enters=transition))
            else:
                self.link(_Arc(base + source, base + target if target else after, 0.0, leaves=transition))

    def add_tree(self, root: int, branches: list[_Branch]) -> None:
        """A word's number goes on the first unit that is its alone, and its weight on its last unit."""
        pending = [(root, branches)]
        for hub, branches in pending:
            shared = defaultdict(list)
            for branch in branches:
                if len(branch.units) == 1:
                    self.add_unit(branch.units[0], hub, branch.target, branch.weight, branch.word)
                else:
                    shared[branch.units[0]].append(branch)
            for unit, group in shared.items():
                alone = len({branch.word for branch in group}) == 1
                after = self.add_hub()
                self.add_unit(unit, hub, after, 0.0, group[0].word if alone else NO_WORD)
                rest = [b._replace(units=b.units[1:], word=NO_WORD if alone else b.word) for b in group]
                pending.append((after, rest))

    def bypass(self, hub: int) -> bool:
        """Replace a hub by direct arcs, if they are few."""
        into, out = ([(i, arc) for i in side if (arc := self.arcs[i])] for side in self.hubs[hub])
        if len(into) * len(out) > max(SMALL_HUB, len(into), len(out)):
            return False
        for index, _ in into + out:
            self.arcs[index] = None
        for _, a in into:
            for _, b in out:
                # Between two states a path leaves one and enters one, so the labels never clash.
                self.link(_Arc(a.source, b.target, a.weight + b.weight, b.word, a.leaves, b.enters))
        return True

    def to_graph(self, keep: Sequence[int] = ()) -> Graph:
        require(self.pdfs, "There is nothing to say: no words, and no silence unit.")
        kept = [hub for hub in self.hubs if hub in keep or not self.bypass(hub)]
        require(any(self.arcs), "The language model gives this text no probability.")
        source, target, weight, word, leaves, enters = zip(*filter(None, self.arcs), strict=True)
        renumbered = {hub: len(self.pdfs) + 1 + index for index, hub in enumerate(kept)}
        source, target = (
            integers([renumbered.get(node, node) for node in side]) for side in (source, target)
        )
        table = np.append(np.asarray(self.model.log_transitions), 0)
        return dataclasses.replace(
            Graph.from_arcs(self.pdfs, source, target, weight, word),
            leaves=integers(leaves),
            enters=integers(enters),
            transition=table[list(leaves)] + table[list(enters)],
            num_pdfs=max(self.model.mixtures.num_pdfs, max(self.pdfs) + 1),
        )
