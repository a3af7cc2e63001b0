"""From units and the links among them to states and arcs."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jhmm.errors import require
from jhmm.graphs.arc_tables import integers
from jhmm.graphs.graph import NO_WORD, Graph
from jhmm.graphs.joins import matches
from jhmm.model.acoustic import AcousticModel

SMALL_HUB = 32  # A hub is replaced by direct arcs if that takes no more than this many.
NO_PROBABILITY = "The language model gives this text no probability."


class Wiring(NamedTuple):
    """Units with their pdfs, and links. A link's end is 0 for the outside, a hub from 1 up, or `~unit`."""

    unit: np.ndarray  # [unit]: the model's, or the one after its last for garbage
    pdfs: np.ndarray  # [unit, state], padded with -1
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    word: np.ndarray


class Network(NamedTuple):
    """States and arcs, numbered as in a `Graph`."""

    pdfs: np.ndarray  # of states 1, 2, ...
    owner: np.ndarray  # likewise the wiring's unit
    source: np.ndarray
    target: np.ndarray
    link: np.ndarray  # the wiring's link that the arc comes from, or -1 inside a unit
    leaves: np.ndarray
    enters: np.ndarray


class Arcs(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    word: np.ndarray
    leaves: np.ndarray
    enters: np.ndarray

    def only(self, chosen: np.ndarray | slice) -> "Arcs":
        return Arcs._make(field[chosen] for field in self)


def with_states(wiring: Wiring, model: AcousticModel) -> Network:
    """Put in each unit's topology. The links' arcs come first, in their order."""
    present = wiring.pdfs >= 0
    sizes, transitions = present.sum(1), model.transitions
    require(len(sizes), "There is nothing to say: no words, and no silence unit.")
    base, states = integers(np.cumsum(sizes) - sizes), int(sizes.sum())
    # Garbage has one state, and a way in and a way out that are no transitions of the model.
    unit, tail, head, number = (
        integers(np.append(np.asarray(column), garbage))
        for column, garbage in (
            (transitions.unit, [len(model.units)] * 2),
            (transitions.source, [0, 1]),
            (transitions.target, [1, 0]),
            (np.arange(len(transitions.unit)), [-1, -1]),
        )
    )

    def joined(ends: np.ndarray, ways: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each link and each way through its end: the link, the node and the transition."""
        copy, hub = np.where(ends < 0, ~ends, 0), len(model.units) + 1
        link, way = matches(np.where(ends < 0, wiring.unit[copy], hub), np.append(unit[ways], [hub]))
        way = np.append(ways, 0)[way]
        node = np.where(ends[link] < 0, base[copy[link]] + state[way], ends[link] + states * (ends[link] > 0))
        return integers(link), integers(node), np.where(ends[link] < 0, number[way], -1)

    link, source, leaves = joined(wiring.source, np.flatnonzero(head == 0), tail)
    row, target, enters = joined(wiring.target[link], np.flatnonzero(tail == 0), head)
    inner = np.flatnonzero((tail > 0) & (head > 0))
    copy, way = matches(wiring.unit, unit[inner])
    way, none = inner[way], np.full(len(copy), -1, np.int32)
    return Network(
        integers(wiring.pdfs[present]),
        integers(np.repeat(np.arange(len(sizes)), sizes)),
        np.concatenate([source[row], base[copy] + tail[way]]),
        np.concatenate([target, base[copy] + head[way]]),
        np.concatenate([link[row], none]),
        np.concatenate([leaves[row], number[way]]),
        np.concatenate([enters, none]),
    )


def arcs_of(network: Network, wiring: Wiring) -> Arcs:
    weight, word = np.append(wiring.weight, 0)[network.link], np.append(wiring.word, NO_WORD)[network.link]
    return Arcs(network.source, network.target, weight, word, network.leaves, network.enters)


def bypass(arcs: Arcs, states: int, most: float = SMALL_HUB, keep: ArrayLike = ()) -> Arcs:
    """Replace each hub by direct arcs, if they are few. Hubs that remain are numbered without gaps."""
    nodes = int(max(arcs.source.max(), arcs.target.max())) + 1
    removable = (np.arange(nodes) > states) & ~np.isin(np.arange(nodes), keep)
    shuffled = np.arange(nodes) * 0.6180339887 % 1  # so that a chain of hubs halves in each round
    while True:
        into, out = (np.bincount(side, minlength=nodes) for side in (arcs.target, arcs.source))
        chosen = removable & (into + out > 0) & (into * out <= np.maximum(most, np.maximum(into, out)))
        if not chosen.any():
            break
        # Of two neighbours, the one that adds fewer arcs goes first.
        rank, both = into * out - into - out + shuffled, chosen[arcs.source] & chosen[arcs.target]
        tail, head = arcs.source[both], arcs.target[both]
        chosen[np.where(rank[tail] > rank[head], tail, head)] = False
        a, b = arcs.only(chosen[arcs.target]), arcs.only(chosen[arcs.source])
        first, second = matches(a.target, b.source)
        a, b = a.only(first), b.only(second)
        # Between two states a path leaves one and enters one, so the labels never clash.
        direct = a.source, b.target, a.weight + b.weight, b.word, a.leaves, b.enters
        others = arcs.only(~chosen[arcs.source] & ~chosen[arcs.target])
        arcs = Arcs._make(map(np.concatenate, zip(others, direct, strict=True)))
    require(len(arcs.source), NO_PROBABILITY)
    number = np.cumsum((np.arange(nodes) <= states) | (into + out > 0), dtype=np.int32) - 1
    return arcs._replace(source=number[arcs.source], target=number[arcs.target])


def to_graph(pdfs: np.ndarray, arcs: Arcs, model: AcousticModel) -> Graph:
    graph = Graph.from_arcs(pdfs, arcs.source, arcs.target, arcs.weight, arcs.word)
    return labelled(graph, arcs, np.asarray(model.log_transitions), model.mixtures.num_pdfs)


def labelled(graph: Graph, arcs: Arcs, log_transitions: np.ndarray, num_pdfs: int) -> Graph:
    """With a model's transitions."""
    table = np.append(log_transitions, [0])
    return dataclasses.replace(
        graph,
        leaves=integers(arcs.leaves),
        enters=integers(arcs.enters),
        transition=table[arcs.leaves] + table[arcs.enters],
        num_pdfs=max(num_pdfs, graph.num_pdfs),
    )
