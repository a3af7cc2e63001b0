"""Pad ragged utterances into batches of a few shapes, however many lengths there are."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jhmm.criteria.batch import Batch
from jhmm.graphs.graph import Graph, stack_graphs
from jhmm.model.tiles import FRAMES

MOST_SHAPES = 4
LANES = 16  # utterances in a batch: enough to fill a vector register
BATCH_CELLS = 2**25  # frames times states in a batch, unless one utterance has more
MOST_CELLS = 2**29  # in one utterance: 2 GB for each array that a recursion keeps
COMPILE_CELLS = 3e7  # A new shape takes as long to compile as this many cells in all the passes.


class Group(NamedTuple):
    """Batches of one shape."""

    frames: int
    rows: np.ndarray  # [batch, lane]: positions in the list of utterances, or -1


def plan_batches(lengths: Sequence[int], states: Sequence[int]) -> list[Group]:
    """Sort by length, and cut where that saves more padding than another compilation costs."""
    order = np.argsort(lengths, kind="stable")
    frames, sizes = (
        np.maximum(-(-np.asarray(lengths)[order] // FRAMES), 1) * FRAMES,
        np.asarray(states)[order],
    )

    def cost(start: int, end: int) -> float:
        return float(end - start) * frames[end - 1] * (sizes[start:end].max() + 100) + COMPILE_CELLS / 10

    # The cheapest way to cover the utterances up to each possible cut, with ever more shapes.
    ends = [*(np.flatnonzero(np.diff(frames)) + 1).tolist(), len(order)]
    best: dict[int, tuple[float, tuple[int, ...]]] = {0: (0.0, (0,))}
    for _ in range(MOST_SHAPES):
        best |= {
            end: min(
                (spent + cost(start, end), (*cuts, end))
                for start, (spent, cuts) in best.items()
                if start < end
            )
            for end in ends
        }
    groups, cuts = [], best[len(order)][1]
    for start, end in itertools.pairwise(cuts):
        lanes = LANES
        while lanes > 1 and (
            lanes * frames[end - 1] * sizes[start:end].max() > BATCH_CELLS or lanes >= 2 * (end - start)
        ):
            lanes //= 2
        rows = np.pad(order[start:end], (0, (start - end) % lanes), constant_values=-1)
        groups.append(Group(int(frames[end - 1]), rows.reshape(-1, lanes)))
    return groups


def pad_features(features: Sequence[np.ndarray], rows: np.ndarray, frames: int) -> tuple[Any, Any]:
    """One batch's features `[lane, frame, dim]`, in JAX's default precision, and their lengths."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    padded, lengths = (
        np.zeros((len(rows), frames, features[0].shape[1]), dtype),
        np.zeros(len(rows), np.int32),
    )
    for lane, row in enumerate(rows[rows >= 0]):
        lengths[lane] = len(features[row])
        padded[lane, : lengths[lane]] = features[row]
    return padded, lengths


def pack_batches(
    features: Sequence[np.ndarray], references: Sequence[Graph], competitors: Graph | None = None
) -> list[Batch]:
    shared = competitors.num_states if competitors else 0
    competitors, batches = jax.device_put(competitors), []
    for frames, rows in plan_batches(
        list(map(len, features)), [graph.num_states + shared for graph in references]
    ):
        graphs = stack_graphs([references[row] for row in np.where(rows < 0, rows[0, 0], rows).ravel()])
        leaves, structure = jax.tree.flatten(graphs)
        for number, lanes in enumerate(rows):
            own = jax.tree.unflatten(
                structure, [leaf.reshape(*rows.shape, *leaf.shape[1:])[number] for leaf in leaves]
            )
            padded, lengths = pad_features(features, lanes, frames)
            arrays = padded, lengths, (lanes >= 0).astype(padded.dtype), lanes.astype(np.int32), own
            batches.append(Batch(*jax.device_put(arrays), competitors=competitors))  # type: ignore[misc]
    return batches
