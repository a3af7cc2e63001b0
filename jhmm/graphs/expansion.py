"""Expand a grammar into a Graph: words into units, units into their contexts, and those into states."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jhmm.errors import require
from jhmm.graphs.contexts import Copies, in_context
from jhmm.graphs.grammar import Grammar
from jhmm.graphs.graph import NO_WORD, Graph
from jhmm.graphs.network import (
    NO_PROBABILITY,
    SMALL_HUB,
    Arcs,
    Network,
    Wiring,
    arcs_of,
    bypass,
    labelled,
    to_graph,
    with_states,
)
from jhmm.graphs.spelling import UnitArcs, spell_all
from jhmm.language.lexicon import Lexicon
from jhmm.model.acoustic import AcousticModel
from jhmm.model.tying import Tying


class Part(NamedTuple):
    """One grammar's share of an expansion, with its nodes numbered as in a `Graph`."""

    states: slice  # of the expansion's
    pdfs: np.ndarray
    arcs: Arcs

    def graph(self, model: AcousticModel) -> Graph:
        return to_graph(self.pdfs, self.arcs, model)

    def direct_graph(self, model: AcousticModel) -> Graph:
        """With no arc tables, for a search that lays out the arcs itself. The part must have no hubs."""
        arcs = self.arcs
        graph = Graph.without_tables(self.pdfs, arcs.source, arcs.target, arcs.weight, arcs.word)
        return labelled(graph, arcs, np.asarray(model.log_transitions), model.mixtures.num_pdfs)


class Expansion(NamedTuple):
    """Each step from grammars to states. Garbage emits the pdf after the model's last.

    A transcript is so small that NumPy's calls take most of its time. So many are expanded at once.
    """

    spelled: UnitArcs
    copies: Copies
    wiring: Wiring
    network: Network

    @classmethod
    def of(cls, grammars: Sequence[Grammar], lexicon: Lexicon, model: AcousticModel) -> "Expansion":
        model.require_units(lexicon.units)
        spelled = spell_all(grammars, lexicon, model.units)
        wiring, copies = in_context(spelled, model.tying, grammars[0].reach)
        return cls(spelled, copies, wiring, with_states(wiring, model))

    @property
    def spelled_arcs(self) -> np.ndarray:
        """The one that each state belongs to."""
        return self.copies.arc[self.network.owner]

    def parts(self, most: float = SMALL_HUB) -> list[Part]:
        """One for each grammar. `most` is as in `bypass`."""
        pdfs, count = self.network.pdfs, int(self.spelled.grammar[-1]) + 1
        arcs = bypass(arcs_of(self.network, self.wiring), len(pdfs), most)
        if count == 1:
            return [Part(slice(len(pdfs)), pdfs, arcs)]
        owner = np.full(max(arcs.source.max(), arcs.target.max(), len(pdfs)) + 1, -1)
        owner[1 : len(pdfs) + 1] = self.spelled.grammar[self.spelled_arcs]
        bounds = np.searchsorted(owner[1 : len(pdfs) + 1], np.arange(count + 1)).tolist()
        require(np.diff(bounds).all(), NO_PROBABILITY)
        inner = arcs.only((arcs.source > 0) & (arcs.target > 0))
        while (open_ended := owner[inner.source] != owner[inner.target]).any():  # Hubs go with their states.
            ends = inner.source[open_ended], inner.target[open_ended]
            for near, far in (ends, ends[::-1]):
                np.maximum.at(owner, near, owner[far])
        order, number = np.argsort(owner, kind="stable"), np.zeros(len(owner), np.int32)
        number[order] = np.arange(1, len(owner) + 1) - np.searchsorted(owner[order], owner[order])
        number[0], owners = 0, np.maximum(owner[arcs.source], owner[arcs.target])
        order = np.argsort(owners, kind="stable")
        arcs = arcs._replace(source=number[arcs.source], target=number[arcs.target]).only(order)
        firsts = np.searchsorted(owners[order], np.arange(count + 1)).tolist()
        states, ways = ([slice(*pair) for pair in itertools.pairwise(ends)] for ends in (bounds, firsts))
        return [Part(span, pdfs[span], arcs.only(way)) for span, way in zip(states, ways, strict=True)]


def expand(grammar: Grammar, lexicon: Lexicon, model: AcousticModel) -> Graph:
    return expand_all([grammar], lexicon, model)[0]


def expand_all(
    grammars: Sequence[Grammar], lexicon: Lexicon, model: AcousticModel, *, direct: bool = False
) -> list[Graph]:
    parts = Expansion.of(grammars, lexicon, model).parts(math.inf if direct else SMALL_HUB)
    return [part.direct_graph(model) if direct else part.graph(model) for part in parts]


def choice_graph(model: AcousticModel) -> Graph:
    """Any one unit. Arc u ends the paths of unit u, and of no other.

    If the model has trees, the graph's pdfs are the units' states in order, to be looked up on each frame.
    """
    tying = Tying.untied(model.transitions.num_states) if model.tying.trees else model.tying
    units = np.arange(len(model.units))
    source, target = (
        np.concatenate([units + 1, 0 * units, ~units]),
        np.concatenate([0 * units, ~units, units + 1]),
    )
    wiring = Wiring(
        units, np.asarray(tying.table), source, target, np.zeros(len(source)), np.full(len(source), NO_WORD)
    )
    network = with_states(wiring, model)
    graph = to_graph(network.pdfs, arcs_of(network, wiring), model)
    return dataclasses.replace(graph, num_pdfs=tying.num_pdfs)
