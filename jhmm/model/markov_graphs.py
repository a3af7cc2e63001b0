"""Stochastic Markov graphs: one Gaussian in each state, and a learnt network among the states.

Wolfertstetter and Ruske do not say how they find the network. Here it starts as a trained HMM with each
mixture component as a state. EM then learns which components follow which, and weak arcs are pruned.
"""

import dataclasses

import jax
import numpy as np

from jhmm.model.acoustic import AcousticModel
from jhmm.model.mixtures import Mixtures
from jhmm.model.topology import Topology, Transitions
from jhmm.model.tying import Tying
from jhmm.model.weighting import Weighting


def unfold_mixtures(model: AcousticModel) -> AcousticModel:
    """Make a state of each component. While the state weights and R are 1, every total score is unchanged."""
    old = model.mixtures.with_slots()
    owner, weights = np.asarray(old.pdf), np.asarray(old.weights, float)
    topologies, pdfs = [], []
    for number, unit in enumerate(model.units):
        components = [np.flatnonzero(owner == pdf) for pdf in model.tying.pdfs(number)]
        parent = np.repeat(np.arange(1 + len(components)), [1, *map(len, components)])
        pdfs.append(np.concatenate(components).tolist())
        shares = np.append(1, weights[pdfs[-1]])
        topologies.append(Topology(model.topology(unit).probabilities[np.ix_(parent, parent)] * shares))
    own, logits = jax.device_put((np.arange(len(owner), dtype=np.int32), np.zeros_like(old.weight_logits)))
    weighting = model.weighting
    return AcousticModel(
        Mixtures(old.means, old.log_variances, logits, own, old.variance_floor, len(owner)),
        Transitions.from_topologies(topologies),
        Tying.from_pdfs(pdfs),
        Weighting(weighting.states[owner], weighting.transitions, weighting.dimensions[owner]),
        model.units,
    )


def prune_transitions(model: AcousticModel, threshold: float) -> AcousticModel:
    """Drop the arcs whose probability is below `threshold`.

    Each state keeps its loop and its likeliest shortest way in and out, so every utterance that was
    long enough for its transcript still is.
    """
    topologies = []
    for unit in model.units:
        matrix = model.topology(unit).probabilities
        kept = (
            (matrix >= threshold) | np.eye(len(matrix), dtype=bool) | _ways_in(matrix) | _ways_in(matrix.T).T
        )
        topologies.append(Topology(matrix * kept / (matrix * kept).sum(1, keepdims=True)))
    return dataclasses.replace(model, transitions=Transitions.from_topologies(topologies))


def _ways_in(matrix: np.ndarray) -> np.ndarray:
    """For each state, the last arc of the likeliest among the shortest paths to it from outside."""
    chosen, best = np.zeros(matrix.shape, bool), np.eye(len(matrix))[0]
    while True:
        paths = best[:, None] * matrix
        new = np.flatnonzero((paths.max(0) > 0) & (best == 0))
        if not len(new):
            return chosen
        chosen[paths.argmax(0)[new], new], best[new] = True, paths.max(0)[new]
