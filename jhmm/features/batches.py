"""Pad ragged utterances into batches of a few shapes, however many lengths there are."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jhmm.backends.backend import LANES, Backend, Extent, small_batch_size
from jhmm.backends.choice import BackendChoice, choose_backend
from jhmm.criteria.batch import Batch
from jhmm.features.stored import Features
from jhmm.graphs.graph import Graph, Shape, stack_graphs
from jhmm.graphs.schedule import NARROWEST
from jhmm.model.packed import FRAMES

MOST_SHAPES = 4
LEVELS = 32  # lengths, and graph sizes, among which the shapes are chosen
BATCH_CELLS = 2**25  # frames times states in a small batch, unless one utterance has more
LATTICE_CELLS = 2**21  # frames times pdfs. A CPU takes lattices one by one, and gains nothing from lanes.
MOST_CELLS = 2**29  # in one utterance: 2 GB for each array that a recursion keeps
NARROW = 0.6  # Utterances that use less than this share of the pdfs get columns of their own.
# A shape must save so many cells in a pass to be worth compiling: for many passes, for few, and of lattices.
COMPILE_CELLS, ONE_USE_CELLS, LATTICE_COMPILE_CELLS = 2e6, 6e7, 3e7
BEAM_COMPILE_CELLS = 1e9  # A search within a beam hardly pays for padding.


class Group(NamedTuple):
    """Batches of one shape."""

    frames: int
    rows: np.ndarray  # [batch, lane]: positions in the list of utterances, or -1


def plan_batches(
    lengths: Sequence[int],
    states: Sequence[int],
    worth: float = COMPILE_CELLS,
    cells: int = BATCH_CELLS,
    backend: BackendChoice = None,
    *,
    pdfs: int = 0,
    arcs: int = 0,
    apart: np.ndarray | None = None,
) -> list[Group]:
    """Give each utterance the cheapest shape that it fits, and batch those of similar length.

    The backend says how many go in a batch. A memory budget also counts each one's `pdfs` and `arcs`.
    Utterances that have different numbers in `apart` share no batch.
    """
    if not len(lengths):
        return []
    backend, length, size = choose_backend(backend), np.asarray(lengths), np.asarray(states)
    frames = np.maximum(-(-length // FRAMES), 1) * FRAMES
    shape, groups = _choose_shapes(length, _round_up(frames), _round_up(size), worth, backend), []
    for group in (np.flatnonzero(shape == number) for number in np.unique(shape)):
        longest = int(frames[group].max())
        order = group[np.argsort(length[group], kind="stable")]
        parts = [order] if apart is None else [order[apart[order] == n] for n in np.unique(apart[order])]
        extent = Extent(max(map(len, parts)), longest, int(size[group].max()), pdfs, arcs)
        lanes = backend.batch_size(extent, cells)
        rows = np.concatenate([np.pad(part, (0, -len(part) % lanes), constant_values=-1) for part in parts])
        groups.append(Group(longest, rows.reshape(-1, lanes)))
    return groups


def _round_up(values: np.ndarray) -> np.ndarray:
    """To at most `LEVELS` of the values themselves."""
    levels = np.unique(values)
    levels = levels[np.linspace(len(levels) - 1, 0, LEVELS).astype(int)[::-1]]
    return levels[np.searchsorted(levels, values)]


def _choose_shapes(
    length: np.ndarray, frames: np.ndarray, size: np.ndarray, worth: float, backend: Backend
) -> np.ndarray:
    """Each utterance's shape. Shapes are exchanged one at a time, while that saves work."""
    kinds, kind = np.unique(np.stack([frames, size], 1), axis=0, return_inverse=True)
    rows, columns = (grid.reshape(-1, 1) for grid in np.meshgrid(np.unique(frames), np.unique(size)))
    # A small batch's recursion stops at its last real frame, so spare frames cost less than spare states.
    steps = rows * np.bincount(kind) if backend.large_batches else np.bincount(kind, length)
    cells = columns * steps + rows * (columns / 10 + 12) * np.bincount(kind)
    cells = np.where((rows >= kinds[:, 0]) & (columns >= kinds[:, 1]), cells, np.inf)  # [shape, kind]
    chosen, shapes = np.full(MOST_SHAPES, len(cells) - 1), np.arange(len(cells))
    for place in np.tile(np.arange(MOST_SHAPES), 5):
        others = np.delete(chosen, place)
        costs = np.minimum(cells, cells[others].min(0)).sum(1) + worth * ~np.isin(shapes, others)
        chosen[place] = costs.argmin()
    return chosen[cells[chosen].argmin(0)][kind]


def pad_features(features: Sequence[Features], rows: np.ndarray, frames: int) -> tuple[Any, Any]:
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
    features: Sequence[Features],
    references: Sequence[Graph],
    competitors: Graph | Sequence[Graph] | None = None,
    weights: Sequence[float] | None = None,
    positions: Sequence[int] | None = None,
    worth: float = COMPILE_CELLS,
    backend: BackendChoice = None,
    apart: np.ndarray | None = None,
) -> Iterator[Batch]:
    """`competitors` is one graph for all, or one for each. Only a batch's graphs are in memory at a time.

    `positions` are what the batches' `index` gives for these utterances. `apart` is as in `plan_batches`.
    """
    backend = choose_backend(backend)
    index = np.array([*(positions or range(len(features))), -1], np.int32)
    sides = [references, competitors] if isinstance(competitors, Sequence) else [references]
    shared = jax.device_put(competitors) if isinstance(competitors, Graph) else None
    shapes, used, pdfs = [], [], 0
    for graphs in zip(*sides, strict=True):
        shapes.append([Shape.of(graph) for graph in graphs])
        used.append(len(used_pdfs(graphs)))
        pdfs = max(pdfs, graphs[0].num_pdfs)
    sizes = [side_shapes[0].states - 1 + (shared.num_states if shared else 0) for side_shapes in shapes]
    cells = BATCH_CELLS
    if len(sides) > 1:  # Of lattices, a CPU holds only the scores for long. A large batch holds every piece.
        widths = [sum((shape.schedule or [shape.states])[-1] for shape in pair) for pair in shapes]
        sizes, worth, cells = widths if backend.large_batches else used, LATTICE_COMPILE_CELLS, LATTICE_CELLS
    elif shapes and shapes[0][0].schedule:  # A reference then costs about the same, however long it is.
        sizes, worth = [NARROWEST + (shared.num_states if shared else 0)] * len(shapes), LATTICE_COMPILE_CELLS
    arcs = max((sum(shape.arcs for shape in graphs) for graphs in shapes), default=0)
    arcs += len(shared.source) if shared else 0

    def of_shape(frames: int, rows: np.ndarray) -> Iterator[Batch]:
        members = rows[rows >= 0]
        common = [
            functools.reduce(Shape.including, lane_shapes)
            for lane_shapes in zip(*(shapes[n] for n in members), strict=True)
        ]
        width = max(used[row] for row in members)
        for lanes in rows:
            lane_graphs = [[side[row] for row in np.where(lanes < 0, lanes[0], lanes)] for side in sides]
            stacked = list(map(stack_graphs, lane_graphs, common))
            padded, lengths = pad_features(features, lanes, frames)
            weight = np.array([row >= 0 and (weights[row] if weights else 1) for row in lanes], padded.dtype)
            columns = None if shared else narrowed_columns(zip(*lane_graphs, strict=True), width, pdfs)
            arrays: Any = padded, lengths, weight, index[lanes], *[*stacked, shared][:2]
            yield jax.device_put(backend.lay_out(dataclasses.replace(Batch(*arrays), columns=columns)))

    # Each frame's terms take room beside its scores, and some criteria score every pdf despite the columns.
    scored = max(pdfs, shared.num_pdfs if shared else 0) + (features[0].shape[1] if len(features) else 0)
    plan = plan_batches(
        list(map(len, features)), sizes, worth, cells, backend, pdfs=scored, arcs=arcs, apart=apart
    )
    groups = [of_shape(*group) for group in plan]
    if not backend.large_batches:
        yield from map(next, groups)  # With one of each shape first, threads compile them side by side.
    yield from itertools.chain(*groups)


def small_size(batch: Batch) -> int:
    """How many utterances of this batch's shape a small batch would have, given enough of them."""
    states, cells = batch.reference.num_states, BATCH_CELLS
    if batch.competitors and batch.lattices:
        states = batch.competitors.num_pdfs if batch.columns is None else batch.columns.shape[1]
        cells = LATTICE_CELLS
    elif batch.competitors:
        states += batch.competitors.num_states
    return small_batch_size(Extent(LANES, batch.features.shape[1], states), cells)


def take_rows(batch: Batch, first: int, count: int) -> Batch:
    """So many of a batch's utterances, cut out on the device. What they all share is not copied."""
    stacked = dataclasses.replace(
        batch, pdf_units=None, competitors=batch.competitors if batch.lattices else None
    )
    rows = _slice(*jax.device_put((stacked, np.int32(first))), count)
    return dataclasses.replace(
        rows, pdf_units=batch.pdf_units, competitors=rows.competitors or batch.competitors
    )


@functools.partial(jax.jit, static_argnums=2)
def _slice(stacked: Batch, first: jax.Array, count: int) -> Batch:
    return jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, first, count), stacked)


def narrowed_columns(lanes: Iterable[Sequence[Graph]], width: int, pdfs: int) -> Any:
    """`Batch.columns` for each lane's graphs, or None if that width would save little."""
    if width > NARROW * pdfs:
        return None
    return np.stack(
        [np.pad(used, (0, width - len(used)), constant_values=pdfs) for used in map(used_pdfs, lanes)]
    )


def used_pdfs(graphs: Sequence[Graph]) -> np.ndarray:
    return np.unique(np.concatenate([graph.pdf for graph in graphs]))
