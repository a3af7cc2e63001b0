"""A graph of HMM states, laid out for token passing."""

from typing import NamedTuple

import numpy as np

from jhmm.decoding.graphs.shared_states import States
from jhmm.graphs.graph import NO_WORD
from jhmm.graphs.joins import numbered
from jhmm.graphs.network import Arcs, bypass

SMALL_HUB = 6  # A hub is replaced by direct arcs if that takes no more than this many.
TARGET, KIND, LANGUAGE, WAY = range(4)  # the columns of the arcs


class BeamGraph(NamedTuple):
    """One table, so that a token needs one place in memory. A node is known by its first arc, the start by 0.

    A node has an even number of arcs, in falling order of their LM weights. An arc has its target; that one's
    pdf, or else the complement of its level; the bits of its LM weight; and twice its row in `ways`, plus 1
    if it is its node's last. States are level 0, arcs between other nodes lead to higher levels, and the end
    is alone on the highest.
    """

    arcs: np.ndarray
    entry: np.ndarray  # of the lexicon, on the arc that marks its end; or NO_WORD or SILENCE
    # The transitions by which an arc leaves a state and enters a unit, or -1, and whether it ends a word.
    # Row 0 is for arcs that only fill a place.
    ways: np.ndarray

    @classmethod
    def of(cls, states: States) -> "BeamGraph":
        count, outer = len(states.pdfs), states.outer
        # Each hub costs the search a token. Those after a word's mark stay, so that marks take no frame.
        outer = bypass(outer, count, SMALL_HUB, outer.target[outer.word != NO_WORD])
        end = int(max(outer.source.max(), outer.target.max(), count)) + 1
        outer.target[outer.target == 0] = end
        among = (outer.source > count) & (outer.target > count)
        levels = _levels(outer.source[among] - count - 1, outer.target[among] - count - 1, end - count)
        kinds = np.concatenate([[0], states.pdfs, ~levels], dtype=np.int32)
        arcs = Arcs._make(map(np.concatenate, zip(states.inner, outer, strict=True)))
        del outer

        counts = np.bincount(arcs.source, minlength=end + 1)
        sizes = np.maximum(counts + counts % 2, 2)
        starts, rows = np.cumsum(sizes) - sizes, np.empty(len(arcs.source), np.int32)
        shifts = np.repeat((starts - np.cumsum(counts) + counts).astype(np.int32), counts)
        rows[_by_source_and_weight(arcs)] = np.arange(len(rows), dtype=np.int32) + shifts
        span = int(max(arcs.leaves.max(), arcs.enters.max())) + 2
        codes, way = numbered(((arcs.leaves.astype(int) + 1) * span + arcs.enters + 1) * 2 + (arcs.word >= 0))
        ways = np.column_stack([codes // 2 // span - 1, codes // 2 % span - 1, codes % 2])

        table, entry = np.zeros((sizes.sum(), 4), np.int32), np.full(sizes.sum(), NO_WORD, np.int32)
        table[rows, TARGET], table[rows, KIND] = starts.astype(np.int32)[arcs.target], kinds[arcs.target]
        table[rows, LANGUAGE], table[rows, WAY], entry[rows] = (
            arcs.weight.view(np.int32),
            2 * way + 2,
            arcs.word,
        )
        table[starts + sizes - 1, WAY] += 1
        table[-1, KIND] = kinds[-1]  # for `levels`
        return cls(table.view(np.uint32), entry, np.vstack([[-1, -1, 0], ways]))

    @property
    def levels(self) -> int:
        return int(~self.arcs[-1, KIND]) + 1

    def weights(self, log_transitions: np.ndarray, insertion_penalty: float) -> np.ndarray:
        """What each of the ways adds to a path's score."""
        weights = (
            np.append(log_transitions, [0])[self.ways[:, :2]].sum(1) - insertion_penalty * self.ways[:, 2]
        )
        return np.append(-np.inf, weights[1:])

    def way(self, arcs: np.ndarray) -> np.ndarray:
        return self.arcs[arcs, WAY] // 2

    def language(self, arcs: np.ndarray) -> np.ndarray:
        return self.arcs[arcs, LANGUAGE].view(np.float32)

    def pdf(self, arcs: np.ndarray) -> np.ndarray:
        """Of each one's target, or -1 if that takes no frame."""
        return np.maximum(self.arcs[arcs, KIND].view(np.int32), -1)

    def edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The real arcs, and their sources and targets, with the nodes numbered from 0."""
        last, arcs = (self.arcs[:, WAY] % 2).astype(int), np.flatnonzero(self.arcs[:, WAY] > 1)
        node = np.cumsum(last) - last
        return arcs, node[arcs], node[self.arcs[arcs, TARGET]]


def _by_source_and_weight(arcs: Arcs) -> np.ndarray:
    bits = (-arcs.weight).view(np.int32)
    rising = bits ^ (bits >> 31 & 0x7FFFFFFF)  # Integers in the order of the floats.
    return np.argsort((arcs.source.astype(int) << 32) + rising, kind="stable")


def _levels(source: np.ndarray, target: np.ndarray, hubs: int) -> np.ndarray:
    """Numbers from 1 that rise along every arc among the hubs. The last hub's is the highest."""
    levels = np.ones(hubs, np.int32)
    while (late := levels[target] <= levels[source]).any():
        np.maximum.at(levels, target[late], levels[source[late]] + 1)
    levels[-1] = levels[:-1].max(initial=0) + 1
    return levels
