"""Pad ragged utterances into batches of a few shapes, however many lengths there are."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jhmm.criteria.batch import Batch
from jhmm.graphs.graph import Graph, stack_graphs
from jhmm.model.tiles import FRAMES

MOST_SHAPES = 4
MOST_CUTS = 64  # places at which the planner tries to part two shapes
LANES = 16  # utterances in a batch: enough to fill a vector register
BATCH_CELLS = 2**25  # frames times states in a batch, unless one utterance has more
MOST_CELLS = 2**29  # in one utterance: 2 GB for each array that a recursion keeps
COMPILE_CELLS = 3e7  # A new shape takes as long to compile as this many cells in all the passes.


class Group(NamedTuple):
    """Batches of one shape."""

    frames: int
    rows: np.ndarray  # [batch, lane]: positions in the list of utterances, or -1


def plan_batches(lengths: Sequence[int], states: Sequence[int]) -> list[Group]:
    """Sort by length or by graph size, and cut where that saves more padding than a compilation costs."""
    length, size = np.asarray(lengths), np.asarray(states)
    frames = np.maximum(-(-length // FRAMES), 1) * FRAMES

    def cost(group: np.ndarray) -> float:
        # A recursion stops at the batch's last real frame, so spare frames cost less than spare states.
        padded = float(len(group)) * frames[group].max()
        cells = float(length[group].sum()) * size[group].max() + padded * (size[group].max() / 5 + 40)
        return cells + COMPILE_CELLS / 10

    groups = []
    for group in min((_cut(key, cost) for key in (frames, size)), key=lambda plan: sum(map(cost, plan))):
        lanes, longest = LANES, int(frames[group].max())
        while lanes > 1 and (lanes * longest * size[group].max() > BATCH_CELLS or lanes >= 2 * len(group)):
            lanes //= 2
        order = group[np.argsort(length[group], kind="stable")]
        rows = np.pad(order, (0, -len(group) % lanes), constant_values=-1)
        groups.append(Group(longest, rows.reshape(-1, lanes)))
    return groups


def _cut(key: np.ndarray, cost: Callable[[np.ndarray], float]) -> list[np.ndarray]:
    """The cheapest division into at most `MOST_SHAPES` ranges of `key`."""
    order = np.argsort(key, kind="stable")
    ends = np.append(np.flatnonzero(np.diff(key[order])) + 1, len(order))
    ends = ends[np.unique(np.linspace(0, len(ends) - 1, MOST_CUTS).astype(int))].tolist()
    costs = {(start, end): cost(order[start:end]) for start, end in itertools.combinations([0, *ends], 2)}
    # The cheapest way to cover the utterances up to each possible cut, with ever more shapes.
    best: dict[int, tuple[float, tuple[int, ...]]] = {0: (0.0, (0,))}
    for _ in range(MOST_SHAPES):
        best |= {
            end: min(
                (spent + costs[start, end], (*cuts, end))
                for start, (spent, cuts) in best.items()
                if start < end
            )
            for end in ends
        }
    return np.split(order, best[len(order)][1][1:-1])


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
