"""The recursions on a graph with a schedule, in kernels. A frame costs what the arcs in use on it do.

A cell is one of a piece's states on one of its frames, or on the frame before. The pieces' cells lie end to
end, row by row. Node 0 has slot 0 in every row, and paths end there on the frame after the last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from jhmm import loops
from jhmm.backends.cpu.kernels import after, at, larger, native_loop, put, read, share, unsigned
from jhmm.backends.cpu.tokens import log_add
from jhmm.graphs.graph import Graph
from jhmm.graphs.schedule import PIECE
from jhmm.inference.layouts import Occupancy, Path

Cells = Float[Array, " cell"]
Step = Callable[..., Any]


class _Row(NamedTuple):
    """One frame's cells."""

    time: Array
    bit: Array  # in `Schedule.frames`
    cell: Array  # its first
    size: Array
    entry: Array  # its piece's first
    ways: tuple[Array, Array]

    def each_slot(self, body: Step, carry: Any) -> Any:
        return loops.fori_loop(unsigned(0), self.size, body, carry)


class _Sweep:
    """The forward sweep, and the means to go over its cells again."""

    def __init__(self, combine: Step, scores: Array, graph: Graph, length: Array) -> None:
        assert graph.schedule
        plan, self.never = graph.schedule, np.array(-np.inf, scores.dtype)
        self.bounds, self.frames, self.before, self.source, self.target, self.arc, self.state = map(
            unsigned, (plan.bounds, plan.frames, plan.before, plan.source, plan.target, plan.arc, plan.state)
        )
        self.pdf, self.weight = unsigned(graph.pdf)[plan.state], graph.weight.astype(scores.dtype)[plan.arc]
        self.length, self.times = unsigned(length), PIECE * (len(plan.bounds) - 1)
        self.steps = jnp.where(self.length < self.times, self.length + 1, 0)
        self.cells, self.end = (PIECE + 1) * len(plan.state), self.row(self.length).cell

        def cross(row: _Row, carry: tuple[Cells, Cells, Array]) -> tuple[Cells, Cells, Array]:
            values, arrived, peaks = carry
            values, offset = self.carried(row, values, back=False), read(peaks, row.time)

            def arrive(way: Array, source: Array, target: Array, arrived: Cells) -> Cells:
                def add(arrived: Cells) -> Cells:
                    return put(arrived, combine(read(arrived, target), term), target)

                term = at(values, source) + at(self.weight, way)
                return lax.cond(term > self.never, add, lambda arrived: arrived, arrived)

            def emit(slot: Array, carry: tuple[Cells, Scalar]) -> tuple[Cells, Scalar]:
                value = at(arrived, row.cell + slot) - offset + self.emitted(scores, row, slot)
                value = lax.select(at(self.frames, row.entry + slot) & row.bit > 0, value, self.never)
                return put(carry[0], value, row.cell + slot), lax.select(carry[1] >= value, carry[1], value)

            arrived = self.each_way(row, arrive, arrived)
            values, peak = row._replace(size=after(row.size, read(arrived, 0))).each_slot(
                emit, (values, self.never)
            )
            return values, arrived, put(peaks, jnp.where(peak == self.never, 0, peak), row.time + 1)

        empty = jnp.full(self.cells, self.never)
        start = empty.at[0].set(0), empty, jnp.zeros(self.times + 1, scores.dtype)
        self.values, self.arrived, peaks = self.each_row(cross, start, back=False)
        ending = self.values[self.end] - peaks[self.length + 1]
        self.total = jnp.where(self.steps > 0, ending + peaks.sum(), self.never)
        self.steps = jnp.where(self.total > self.never, self.steps, 0)

    def row(self, time: Array) -> _Row:
        piece, number = time // PIECE, time % PIECE + 1
        entry, size = at(self.bounds, piece, 0), at(self.bounds, piece + 1, 0) - at(self.bounds, piece, 0)
        ways = at(self.bounds, piece, 1), at(self.bounds, piece + 1, 1)
        return _Row(time, 1 << number, (PIECE + 1) * entry + number * size, size, entry, ways)

    def each_row(self, body: Step, carry: Any, *, back: bool) -> Any:
        return native_loop(
            self.steps, lambda step, carry: body(self.row(self.length - step if back else step), carry), carry
        )

    def each_way(self, row: _Row, body: Step, carry: Any) -> Any:
        """`body(way, its source's cell in the row before, its target's cell, carry)`."""

        def one(way: Array, carry: Any) -> Any:
            return body(
                way, row.cell - row.size + at(self.source, way), row.cell + at(self.target, way), carry
            )

        return loops.fori_loop(*row.ways, one, carry)

    def carried(self, row: _Row, cells: Array, *, back: bool) -> Array:
        """At a piece's first frame, copy the frame before from the last piece, or back to it."""
        last = self.row(row.time - 1).cell

        def copy(slot: Array, cells: Array) -> Array:
            here, entry = row.cell - row.size + slot, row.entry + slot
            there = lax.select(at(self.frames, entry) & 1 > 0, last + at(self.before, entry), here)
            return put(cells, read(cells, here), there) if back else put(cells, read(cells, there), here)

        border = (row.bit == 2) & (row.time > 0)
        return row._replace(size=jnp.where(border, row.size, 0)).each_slot(copy, cells)

    def emitted(self, values: Float[Array, "frame pdf"], row: _Row, slot: Array) -> Scalar:
        value = at(values, row.time, at(self.pdf, row.entry + slot))
        return lax.select(row.time < self.length, value, jnp.zeros_like(value))

    def shortfall(self, way: Array, source: Array, target: Array) -> Scalar:
        """The log of a way's part in what arrives at its target."""
        return at(self.values, source) + at(self.weight, way) - at(self.arrived, target)


def total(scores: Array, graph: Graph, length: Array) -> Scalar:
    return _Sweep(log_add, scores, graph, length).total


def best(scores: Array, graph: Graph, length: Array) -> Scalar:
    return _Sweep(larger, scores, graph, length).total


def occupancy(scores: Array, graph: Graph, length: Array) -> Occupancy:
    sweep = _Sweep(log_add, scores, graph, length)
    return Occupancy(sweep.total, *_flow_back(sweep, scores, graph, None))


def gain(scores: Array, graph: Graph, length: Array, gains: Array, arc_gains: Array) -> Occupancy:
    """A cell's mean is the expected gain of the paths that reach it, less that of the frame's best cell."""
    sweep, gains = _Sweep(log_add, scores, graph, length), jnp.broadcast_to(gains, scores.shape)
    way_gains, zero = arc_gains[sweep.arc], np.zeros((), scores.dtype)

    def cross(row: _Row, carry: tuple[Cells, Cells, Array]) -> tuple[Cells, Cells, Array]:
        means, arriving, offsets = carry
        means = sweep.carried(row, means, back=False)

        def arrive(way: Array, source: Array, target: Array, arriving: Cells) -> Cells:
            def add(arriving: Cells) -> Cells:
                term = share(sweep.shortfall(way, source, target)) * (at(means, source) + at(way_gains, way))
                return put(arriving, read(arriving, target) + term, target)

            used = (at(sweep.values, source) > sweep.never) & (at(sweep.values, target) > sweep.never)
            return lax.cond(used, add, lambda arriving: arriving, arriving)

        def mean(slot: Array) -> Scalar:
            return at(arriving, row.cell + slot) + sweep.emitted(gains, row, slot)

        def better(slot: Array, best: Array) -> Array:
            return lax.select(
                at(sweep.values, row.cell + slot) > at(sweep.values, row.cell + best), slot, best
            )

        arriving = sweep.each_way(row, arrive, arriving)
        offset = mean(row.each_slot(better, unsigned(0)))
        means = row.each_slot(lambda slot, means: put(means, mean(slot) - offset, row.cell + slot), means)
        return means, arriving, put(offsets, offset, row.time)

    empty = jnp.full(sweep.cells, zero)
    means, arriving, offsets = sweep.each_row(cross, (empty, empty, jnp.full(sweep.times, zero)), back=False)

    def excess(way: Array, source: Array, target: Array) -> Scalar:
        return at(means, source) + at(way_gains, way) - at(arriving, target)

    value = jnp.where(sweep.total == -jnp.inf, -jnp.inf, offsets.sum() + means[sweep.end])
    return Occupancy(value, *_flow_back(sweep, scores, graph, excess))


def _flow_back(sweep: _Sweep, scores: Array, graph: Graph, excess: Step | None) -> tuple[Array, Array]:
    """The posteriors of pdfs and arcs. They flow back along the ways, until they are too small to matter.

    Given what each way gains more than the mean way into its target, the expected gain's slopes instead.
    """
    zero, least = np.array([0, jnp.finfo(scores.dtype).eps / 64], scores.dtype)

    def cross(row: _Row, carry: tuple[list[Cells], Array, Array]) -> tuple[list[Cells], Array, Array]:
        flows, pdfs, arcs = carry
        # Posteriors sum to 1 on each frame, and slopes to 0. Making them so keeps rounding from building up.
        mass, *drift = row.each_slot(
            lambda slot, sums: [
                old + at(part, row.cell + slot) for old, part in zip(sums, flows, strict=True)
            ],
            [zero] * len(flows),
        )
        scale = 1 / mass

        def amounts(flows: list[Cells], cell: Array) -> list[Scalar]:
            posterior, *slope = (scale * read(part, cell) for part in flows)
            return [posterior, *(value - posterior * scale * drift[0] for value in slope)]

        def count(slot: Array, pdfs: Array) -> Array:
            def add(pdfs: Array) -> Array:
                place = row.time, at(sweep.pdf, row.entry + slot)
                return put(pdfs, read(pdfs, *place) + amounts(flows, row.cell + slot)[-1], *place)

            return lax.cond(
                (at(flows[0], row.cell + slot) > least) & (slot > 0), add, lambda pdfs: pdfs, pdfs
            )

        def follow(way: Array, source: Array, target: Array, carry: tuple[list[Cells], Array]) -> Any:
            def add(flows: list[Cells], arcs: Array) -> tuple[list[Cells], Array]:
                part, (posterior, *slope) = (
                    share(sweep.shortfall(way, source, target)),
                    amounts(flows, target),
                )
                moved = [part * posterior]
                if excess:
                    moved.append(part * (slope[0] + posterior * excess(way, source, target)))
                    moved[0] = lax.select(moved[1] == moved[1], moved[0], zero)  # See `read`.
                flows = [
                    put(old, read(old, source) + new, source) for old, new in zip(flows, moved, strict=True)
                ]
                return flows, put(arcs, read(arcs, way) + moved[-1], way)

            return lax.cond(read(carry[0][0], target) > least, add, lambda *carry: carry, *carry)

        pdfs = row.each_slot(count, pdfs)
        ways = after(row.ways[0], read(pdfs, 0, 0)), row.ways[1]
        flows, arcs = sweep.each_way(row._replace(ways=ways), follow, (flows, arcs))
        return [sweep.carried(row, part, back=True) for part in flows], pdfs, arcs

    empty = jnp.full(sweep.cells, zero)
    start = (
        [empty.at[sweep.end].set(1)] + [empty] * bool(excess),
        jnp.zeros_like(scores),
        jnp.zeros_like(sweep.weight),
    )
    _, pdfs, ways = sweep.each_row(cross, start, back=True)
    return pdfs, jnp.zeros(len(graph.source), scores.dtype).at[sweep.arc].add(ways)


def path(scores: Array, graph: Graph, length: Array) -> Path:
    """No back-pointers are kept. The choice is made again at each cell on the path."""
    sweep = _Sweep(larger, scores, graph, length)

    def cross(row: _Row, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slot, states, arcs = carry

        def better(
            way: Array, source: Array, target: Array, best: tuple[Scalar, Array]
        ) -> tuple[Scalar, Array]:
            term = lax.select(
                target == row.cell + slot, at(sweep.values, source) + at(sweep.weight, way), sweep.never
            )
            return larger(term, best[0]), lax.select(term > best[0], way, best[1])

        way = sweep.each_way(row, better, (sweep.never, row.ways[0]))[1]
        earlier = at(sweep.source, way)
        earlier = lax.select(row.bit == 2, at(sweep.before, row.entry + earlier), earlier)
        state, arc = (
            number.astype(jnp.int32) for number in (at(sweep.state, row.entry + slot), at(sweep.arc, way))
        )
        place = lax.select(row.time < sweep.length, row.time, unsigned(len(scores)))
        return earlier, put(states, state, place), put(arcs, arc, place)

    empty = jnp.full(len(scores) + 1, -1, jnp.int32)
    _, states, arcs = sweep.each_row(cross, (unsigned(0), empty, empty), back=True)
    states = states[:-1]
    return Path(sweep.total, states, jnp.where(states > 0, graph.pdf[states], -1), arcs[:, None])


def within_beam(
    scores: Array, graph: Graph, length: Array, beam: Array
) -> tuple[Scalar, Int[Array, " entry"]]:
    """The best score, and the schedule's bits for the frames on which a path within `beam` of it is there."""
    sweep = _Sweep(larger, scores, graph, length)

    def cross(row: _Row, carry: tuple[Cells, Array]) -> tuple[Cells, Array]:
        def follow(way: Array, source: Array, target: Array, margins: Cells) -> Cells:
            def add(margins: Cells) -> Cells:
                margin = read(margins, target) + sweep.shortfall(way, source, target)
                return put(margins, larger(margin, read(margins, source)), source)

            return lax.cond(read(margins, target) > -beam, add, lambda margins: margins, margins)

        def note(slot: Array, bits: Array) -> Array:
            bit = jnp.where(at(margins, row.cell + slot) > -beam, row.bit, 0)
            return put(bits, read(bits, row.entry + slot) | bit, row.entry + slot)

        margins = sweep.carried(row, sweep.each_way(row, follow, carry[0]), back=True)
        return margins, row.each_slot(note, carry[1])

    start = jnp.full(sweep.cells, sweep.never).at[sweep.end].set(0), jnp.zeros_like(sweep.frames)
    return sweep.total, sweep.each_row(cross, start, back=True)[1].astype(jnp.int32)
