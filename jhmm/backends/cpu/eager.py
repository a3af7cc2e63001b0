"""Scores and best paths in NumPy, for transcripts that are searched only once or twice.

Tracing and compiling a search takes longer than aligning some minutes of speech, and each new length would
need it again. Nothing here is compiled.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jhmm.graphs.graph import Graph
from jhmm.graphs.joins import ranges
from jhmm.model.mixtures import Mixtures

# The Gaussians and the frames in one product. OpenBLAS would start threads for a larger one.
GAUSSIANS, FRAMES = 32, 96
NEGLIGIBLE = -80.0  # nats below a mixture's best Gaussian. Exponentials of less would be slow denormals.


class EagerMixtures(NamedTuple):
    """As `Mixtures.coefficients` and `Mixtures.centre`, with the Gaussians pdf after pdf."""

    coefficients: Float[np.ndarray, "gaussian term"]
    centre: Float[np.ndarray, " dim"]
    bounds: Int[np.ndarray, " pdf+1"]

    @classmethod
    def of(cls, mixtures: Mixtures) -> "EagerMixtures":
        pdf, dtype = np.asarray(mixtures.pdf), mixtures.means.dtype
        order = np.argsort(pdf, kind="stable")[: mixtures.num_gaussians]
        bounds = np.searchsorted(pdf[order], np.arange(mixtures.num_pdfs + 1))
        means, log_variances, logits = (
            np.asarray(part)[order].astype(float)
            for part in (mixtures.means, mixtures.log_variances, mixtures.weight_logits)
        )
        log_weights = logits - np.logaddexp.reduceat(logits, bounds[:-1])[pdf[order]]
        centre = np.average(means, 0, np.exp(log_weights)).astype(dtype)
        means, precisions = means - centre, np.exp(-log_variances)
        constant = log_weights - 0.5 * (np.log(2 * np.pi) + log_variances + means**2 * precisions).sum(1)
        coefficients = np.column_stack([means * precisions, -0.5 * precisions, constant])
        return cls(coefficients.astype(dtype), centre, bounds)

    def scores(
        self, frames: Float[np.ndarray, "frame dim"], pdfs: Int[np.ndarray, " column"]
    ) -> Float[np.ndarray, "frame column"]:
        """The log-likelihoods of these pdfs."""
        dtype, sizes = self.coefficients.dtype, np.diff(self.bounds)[pdfs]
        # With the largest mixtures first, those that have an nth Gaussian are a slice.
        order = np.argsort(-sizes, kind="stable")
        counts = (sizes[None] > np.arange(sizes.max())[:, None]).sum(1)
        rank, column = ranges(0 * counts, counts)
        rows = np.pad(self.bounds[pdfs[order]][column] + rank, (0, -len(rank) % GAUSSIANS))
        stack = self.coefficients[rows].reshape(-1, GAUSSIANS, self.coefficients.shape[1])
        centred = (frames - self.centre).astype(dtype, copy=False).T
        terms = np.vstack([centred, centred**2, np.ones_like(centred[:1])])
        joint, peak = np.empty((len(rows), FRAMES), dtype), np.empty((len(pdfs), FRAMES), dtype)
        layers = [(part, peak[: len(part)]) for part in np.split(joint, np.cumsum(counts))[:-1]]
        terms, first = np.pad(terms, ((0, 0), (0, -len(frames) % FRAMES))), layers[0][0]
        scores = np.empty((terms.shape[1], len(pdfs)), dtype)
        for start in range(0, len(frames), FRAMES):
            block = np.ascontiguousarray(terms[:, start : start + FRAMES])
            np.matmul(stack, block, out=joint.reshape(-1, GAUSSIANS, FRAMES))
            peak[:] = first
            for part, highest in layers[1:]:
                np.maximum(highest, part, out=highest)
            for part, highest in layers:
                part -= highest
            np.exp(joint.clip(NEGLIGIBLE, 0, out=joint), out=joint)
            for part, _ in layers[1:]:
                first[: len(part)] += part
            scores[start : start + FRAMES, order] = (peak + np.log(first)).T
        return scores[: len(frames)]


class EagerPath(NamedTuple):
    """Without a path the score is -inf, and the arcs are meaningless."""

    score: float
    arcs: Int[np.ndarray, " frame+1"]  # the one into each frame's state, and the one that ends the path


def best_paths(
    graphs: Sequence[Graph],
    emitted: Sequence[Int[np.ndarray, " state"]],
    scores: Sequence[Float[np.ndarray, "frame column"]],
) -> list[EagerPath]:
    """Viterbi's exact search of graphs without hubs. They share each step, as if they were one graph.

    `emitted` has each state's column of the scores.
    Each graph's node 0 gets a loop, in which a path waits from its last frame until the longest one's.
    """
    nodes = np.cumsum([0, *(len(graph.pdf) for graph in graphs)])
    first_arcs = np.cumsum([0, *(len(graph.source) + 1 for graph in graphs)])
    source, target = (
        np.concatenate(
            [np.append(getattr(graph, end), [0]) + n for graph, n in zip(graphs, nodes, strict=False)]
        )
        for end in ("source", "target")
    )
    dtype, steps = scores[0].dtype, max(map(len, scores)) + 1
    # A graph's own loop in node 0 is a path without frames.
    weights = (np.where(graph.source + graph.target > 0, graph.weight, -np.inf) for graph in graphs)
    weight = np.concatenate([*(np.append(part, 0) for part in weights), [-np.inf]]).astype(dtype)
    incoming, place, widths = _incoming(target, nodes[-1])
    source = np.append(place[source], 0)

    # A row begins as the frame's scores. Taking each frame's best out of them keeps float32 exact enough.
    table, offsets = np.full((steps, sum(s.shape[1] + 1 for s in scores)), -np.inf, dtype), []
    columns, start = np.empty(nodes[-1], np.intp), 0
    for column, part, node in zip(emitted, scores, nodes, strict=False):
        peaks = part.max(1, keepdims=True)
        table[len(part) :, start], table[: len(part), start + 1 :][:, : part.shape[1]] = 0, part - peaks
        columns[place[node : node + len(column)]] = start + np.append([0], 1 + column[1:])
        start += 1 + part.shape[1]
        offsets.append(peaks.sum(dtype=float))
    trellis = np.empty((steps + 1, nodes[-1]), dtype)
    trellis[0] = -np.inf
    trellis[0, place[nodes[:-1]]] = 0
    table.take(columns, 1, trellis[1:], "clip")

    kinds = [incoming[widths == width, :width].T for width in np.unique(widths)]
    arcs = np.concatenate([kind.ravel() for kind in kinds])
    tails, weights, terms, best = source[arcs], weight[arcs], np.empty(len(arcs), dtype), trellis[0].copy()
    choices = [
        (among.reshape(kind.shape), chosen)
        for kind, among, chosen in zip(
            kinds,
            np.split(terms, np.cumsum([kind.size for kind in kinds])),
            np.split(best, np.cumsum([kind.shape[1] for kind in kinds])),
            strict=False,
        )
    ]
    for before, row in itertools.pairwise(trellis):
        before.take(tails, None, terms, "clip")
        terms += weights
        for among, chosen in choices:
            np.maximum.reduce(among, out=chosen)
        row += best

    # No back-pointers are kept. The choice is made again at each state on the paths.
    tails, weights, states = source[incoming], weight[incoming], place[nodes[:-1]]
    totals, taken = trellis[-1, states], np.empty((steps, len(graphs)), np.intp)
    for step in reversed(range(steps)):
        taken[step] = incoming[states, (trellis[step][tails[states]] + weights[states]).argmax(1)]
        states = source[taken[step]]
    return [
        EagerPath(float(totals[lane]) + offsets[lane], taken[: len(part) + 1, lane] - first_arcs[lane])
        for lane, part in enumerate(scores)
    ]


def _incoming(target: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A row of the arcs into each node, each node's row, and the power of two that holds each row's arcs.

    The rows are in order of that width, and are padded with the number of arcs.
    """
    counts = np.bincount(target, minlength=nodes)
    widths = 2 ** np.ceil(np.log2(np.maximum(counts, 2))).astype(int)
    place = np.argsort(np.argsort(widths, kind="stable"))
    incoming = np.full((nodes, widths.max()), len(target))
    node, rank = ranges(0 * counts, counts)
    incoming[place[node], rank] = np.argsort(target, kind="stable")
    return incoming, place, np.sort(widths)
