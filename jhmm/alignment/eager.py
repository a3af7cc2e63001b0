"""Trace short utterances with NumPy, so that no length and no transcript compiles anything."""

import functools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float

from jhmm.alignment.tracing import Trace
from jhmm.backends.cpu.eager import NEGLIGIBLE, EagerMixtures, EagerPath, best_paths
from jhmm.backends.cpu.selection import selection_for
from jhmm.features.stored import Features
from jhmm.graphs.graph import Graph
from jhmm.model.acoustic import AcousticModel
from jhmm.parallel.workers import map_batches

CELLS = 3_000_000  # frames times states that are searched together


class EagerScorer:
    """A Gaussian model's scores. With `silent`, its pdfs of silence, the pdf after its last is garbage."""

    def __init__(self, model: AcousticModel, silent: Bool[np.ndarray, " pdf"] | None = None) -> None:
        self.model, self.silent = jax.device_get(model), silent
        self._mixtures = EagerMixtures.of(self.model.mixtures)
        self._weights = np.asarray(self.model.weighting.states)
        self._selection = None
        if silent is not None and (self._weights == 1).all():  # Weighted pdfs are no mixtures.
            self._selection = selection_for(self._mixtures, silent)

    def plain(self, frames: np.ndarray, pdfs: np.ndarray) -> Float[np.ndarray, "frame column"]:
        """Of the model's own pdfs."""
        return self._mixtures.scores(frames, pdfs) * self._weights[pdfs]

    def garbage(self, utterances: Sequence[np.ndarray]) -> list[Float[np.ndarray, " frame"]]:
        """Each one's last column of `scores_with_garbage`, apart from steady noises."""
        assert self.silent is not None
        frames, every = np.concatenate(utterances), np.arange(len(self.silent))
        if self._selection:
            scores = self._selection.scores(frames)
        else:
            blocks = np.array_split(frames, -(-len(frames) * len(every) // CELLS))
            scores = np.concatenate([_garbage(self.plain(block, every), self.silent) for block in blocks])
        return np.split(scores, np.cumsum([len(part) for part in utterances])[:-1])

    def scores(self, frames: np.ndarray, pdfs: np.ndarray, garbage: np.ndarray | None) -> np.ndarray:
        """Of these rising pdfs, of which the last may be garbage."""
        if garbage is None or pdfs[-1] < len(self._weights):
            return self.plain(frames, pdfs)
        return (
            np.column_stack([self.plain(frames, pdfs[:-1]), garbage]) if len(pdfs) > 1 else garbage[:, None]
        )


def _garbage(scores: Float[np.ndarray, "frame pdf"], silent: np.ndarray) -> Float[np.ndarray, " frame"]:
    peaks = scores.max(1, keepdims=True)
    mixed = peaks[:, 0] + np.log(np.exp((scores - peaks).clip(NEGLIGIBLE)).mean(1))
    return np.maximum(mixed, scores[:, silent].max(1, initial=-np.inf))


def eager_traces(
    scorer: EagerScorer, features: Sequence[Features], graphs: Sequence[Graph]
) -> Iterator[tuple[int, Trace]]:
    """Each utterance's number and trace, the shortest first. The graphs are `Part.direct_graph`'s."""
    batches, states = [list[int]()], 0
    for number in sorted(range(len(graphs)), key=lambda number: len(features[number])):
        states += (size := len(graphs[number].pdf))
        if batches[-1] and states * len(features[number]) > CELLS:
            batches.append([])
            states = size
        batches[-1].append(number)
    search = functools.partial(_search, scorer, features, graphs)
    for found in map_batches(search, list(filter(None, batches)), "Aligning", finish=list):
        yield from found


def _search(
    scorer: EagerScorer, features: Sequence[Features], graphs: Sequence[Graph], batch: list[int]
) -> Iterator[tuple[int, Trace]]:
    chosen = [graphs[number] for number in batch]
    pdfs, columns = zip(*(np.unique(graph.pdf, return_inverse=True) for graph in chosen), strict=True)
    frames = [features[number][:] for number in batch]
    garbage: list = [None] * len(batch) if scorer.silent is None else scorer.garbage(frames)
    scores = list(map(scorer.scores, frames, pdfs, garbage))
    for number, *parts in zip(
        batch, chosen, best_paths(chosen, columns, scores), columns, scores, garbage, strict=True
    ):
        yield number, _trace(scorer.model, *parts)


def _trace(
    model: AcousticModel,
    graph: Graph,
    path: EagerPath,
    columns: np.ndarray,
    scores: np.ndarray,
    garbage: np.ndarray | None,
) -> Trace:
    """As `trace_of`."""
    arcs = path.arcs if path.score > -np.inf else np.zeros_like(path.arcs)
    states, entries = graph.target[arcs[:-1]], graph.enters[arcs[:-1]]
    emissions, weights = scores[np.arange(len(scores)), columns[states]], graph.weight[arcs]
    fields: list = [
        path.score,
        states,
        np.where(graph.pdf[states] < model.mixtures.num_pdfs, graph.pdf[states], -1),
        np.where(entries >= 0, model.transitions.unit[entries], -1),
        np.zeros_like(emissions) if garbage is None else emissions - garbage,
        emissions + np.append(weights[:-2], weights[-2:].sum()),
    ]
    return Trace._make(fields)
