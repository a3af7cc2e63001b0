"""A graph of HMM states, laid out for token passing."""

import functools
from typing import NamedTuple

import numpy as np

from jhmm.graphs.graph import NO_WORD
from jhmm.graphs.network import bypass
from jhmm.search.shared_states import States

SMALL_HUB = 6  # A hub is replaced by direct arcs if that takes no more than this many.
TARGET, LANGUAGE, LEAVES, ENTERS = range(4)  # the columns of the arcs


class BeamGraph(NamedTuple):
    """Arcs are sorted by source. Node 0 is the start, and the last node the end.

    `nodes` and `arcs` are as in `token_passing.Tables`. An arc's two weights are those of the transitions by
    which it leaves a state and enters a unit: see `weights`.
    """

    nodes: np.ndarray
    arcs: np.ndarray
    entry: np.ndarray  # of the lexicon, on the arc that marks its end; or NO_WORD or SILENCE

    @classmethod
    def of(cls, states: States) -> "BeamGraph":
        count, outer = len(states.pdfs), states.outer
        # Each hub costs the search a token. Those after a word's mark stay, so that marks take no frame.
        outer = bypass(outer, count, SMALL_HUB, outer.target[outer.word != NO_WORD])
        end = int(max(outer.source.max(), outer.target.max(), count)) + 1
        outer.target[outer.target == 0] = end
        among = (outer.source > count) & (outer.target > count)
        levels = _levels(outer.source[among] - count - 1, outer.target[among] - count - 1, end - count)

        source = np.concatenate([states.inner.source, outer.source])
        nodes = np.zeros((end + 2, 2), np.int32)
        nodes[1:, 0] = np.cumsum(np.bincount(source, minlength=end + 1))
        nodes[1:-1, 1] = np.concatenate([states.pdfs, ~levels])
        order = np.argsort(source, kind="stable").astype(np.int32)
        del source
        target, weight, entry, leaves, enters = (
            functools.partial(lambda *parts: np.concatenate(parts)[order], *pair)
            for pair in zip(states.inner[1:], outer[1:], strict=True)
        )
        arcs, marks = np.empty((len(order), 4), np.int32), entry()
        arcs[:, TARGET], arcs[:, LANGUAGE] = target(), weight().view(np.int32)
        arcs[:, LEAVES] = 2 * leaves().astype(np.int32) + 2 + (marks >= 0)
        arcs[:, ENTERS] = 2 * enters().astype(np.int32) + 2
        return cls(nodes.view(np.uint32), arcs.view(np.uint32), marks)

    @staticmethod
    def weights(log_transitions: np.ndarray, insertion_penalty: float) -> np.ndarray:
        """For no transition and then for each one, its weight without the end of a word and with one."""
        return (np.append(0, log_transitions)[:, None] - np.array([[0, insertion_penalty]])).ravel()

    @property
    def levels(self) -> int:
        """States are the first, and the end is alone on the last."""
        return int(~self.nodes[-2, 1]) + 1

    @property
    def source(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.nodes) - 1, dtype=np.int32), np.diff(self.nodes[:, 0]))

    def pdfs(self, nodes: np.ndarray) -> np.ndarray:
        """Each one's pdf, or -1 if it takes no frame."""
        return np.maximum(self.nodes[nodes, 1].view(np.int32), -1)


def _levels(source: np.ndarray, target: np.ndarray, hubs: int) -> np.ndarray:
    """Numbers from 1 that rise along every arc among the hubs. The last hub's is the highest."""
    levels = np.ones(hubs, np.int32)
    while (late := levels[target] <= levels[source]).any():
        np.maximum.at(levels, target[late], levels[source[late]] + 1)
    levels[-1] = levels[:-1].max(initial=0) + 1
    return levels
