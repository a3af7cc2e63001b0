"""A graph of HMM states, laid out for token passing."""

from typing import NamedTuple

import numpy as np

from jhmm.graphs.graph import NO_WORD
from jhmm.graphs.layout import integers
from jhmm.graphs.network import Wiring, with_states
from jhmm.model.acoustic import AcousticModel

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
    def of(cls, wiring: Wiring, model: AcousticModel) -> "BeamGraph":
        network = with_states(wiring, model)
        order, end = np.argsort(network.source, kind="stable"), int(network.target.max()) + 1
        source, target, link = network.source[order], network.target[order], network.link[order]
        target[target == 0] = end
        entry = integers(np.append(wiring.word, NO_WORD))[link]
        language = np.append(wiring.weight, 0).astype(np.float32)[link].view(np.int32)
        leaves, enters = 2 * network.leaves[order] + 2 + (entry >= 0), 2 * network.enters[order] + 2
        states = len(network.pdfs)
        inner = (source > states) & (target > states)
        levels = _levels(source[inner] - states - 1, target[inner] - states - 1, end - states)
        nodes = np.searchsorted(source, np.arange(end + 2)), np.concatenate([[0], network.pdfs, ~levels, [0]])
        arcs = np.column_stack([target, language, leaves, enters])
        return cls(np.column_stack(nodes).astype(np.uint32), arcs.astype(np.uint32), entry)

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
