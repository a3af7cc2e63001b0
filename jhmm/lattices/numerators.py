"""References that are held near a trained model's alignment, as a numerator lattice is.

Most of a transcript's states are far from any one frame. With a schedule, a CPU visits only the others.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jhmm.alignment.sentences import traces
from jhmm.backends.backend import Backend
from jhmm.features.stored import Features
from jhmm.graphs.graph import Graph
from jhmm.graphs.schedule import Schedule, Spans
from jhmm.model.acoustic import AcousticModel
from jhmm.parallel.spool import Spool

MARGIN = 20  # frames by which a state may be earlier or later than in the alignment


def near_alignments(
    model: AcousticModel, features: Sequence[Features], graphs: Sequence[Graph], backend: Backend
) -> Sequence[Graph]:
    """The graphs, which are `Part.direct_graph`'s, each with a schedule."""
    scheduled, places = Spool[Graph](), {}
    for index, found in traces(model, None, features, graphs, backend):
        graph, frames = graphs[index], len(features[index])
        source, target = np.asarray(graph.source), np.asarray(graph.target)
        states = np.asarray(found.states)[: frames * bool(found.score > -np.inf)]
        spans = spans_near(states, source, target, len(graph.pdf)).widened(MARGIN)
        places[index] = len(scheduled)
        scheduled.append(dataclasses.replace(graph, schedule=Schedule.of(spans, source, target, frames)))
    return Spool(scheduled[places[index]] for index in range(len(graphs)))


def spans_near(path: np.ndarray, source: np.ndarray, target: np.ndarray, nodes: int) -> Spans:
    """A state on the path has its own frames. Any other has those between the path's states around it."""
    frames, time = len(path), np.arange(len(path))
    start, end, beside = np.full(nodes, frames), np.zeros(nodes, int), np.ones(nodes, bool)
    np.minimum.at(start, path, time)
    np.maximum.at(end, path, time + 1)
    start[0], end[0], beside[0], beside[path] = 0, frames, False, False
    for times, near, far, extreme in ((start, target, source, np.minimum), (end, source, target, np.maximum)):
        near, far = near[beside[near]], far[beside[near]]
        while (extreme(times[near], times[far]) != times[near]).any():
            extreme.at(times, near, times[far])
    return Spans(np.arange(1, nodes), start[1:], end[1:])
