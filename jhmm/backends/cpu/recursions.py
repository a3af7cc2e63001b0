"""Forward-backward, Viterbi and the sliding window, on lanes of utterances."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jhmm.backends.cpu.lanes import add_to, scan_until, take
from jhmm.backends.cpu.sweep import (
    Recursion,
    Values,
    best_of,
    join,
    peak_of,
    pick,
    run_forward,
    share_of,
    sum_of,
)
from jhmm.graphs.graph import Graph
from jhmm.inference.layouts import Occupancy, Path


def total(scores: Array, graph: Graph, length: Array) -> Array:
    return run_forward(sum_of, scores, graph, length).total


def occupancy(scores: Float[Array, "frame pdf lane"], graph: Graph, length: Int[Array, " lane"]) -> Occupancy:
    """Posteriors flow back along the arcs, so they need no logarithms and no backward values."""
    forward = run_forward(sum_of, scores, graph, length)
    recursion, arcs = forward.recursion, len(forward.endings)
    ends = jnp.concatenate([part for part in (forward.endings, forward.stops) if part is not None])
    ends = share_of(ends, sum_of(ends)[None])
    slots = add_to(jnp.zeros_like(join(forward.last)), graph.forward.origin, ends[:arcs])
    states, hubs = recursion.leave_hubs(slots.at[: len(ends) - arcs].add(ends[arcs:]), forward.last)

    def step(carry: tuple[Array, list[Array]], frame: tuple[Values, Array]) -> tuple[Any, Array]:
        (states, counts), (before, active) = carry, frame
        mass = states.sum(0)  # Dividing by it keeps rounding from building up.
        posteriors = states * jnp.where(active & (mass > 0), 1 / jnp.where(mass > 0, mass, 1), 0)[None]
        slots, ways = recursion.leave_states(posteriors, before)
        earlier, hubs = recursion.leave_hubs(slots, before)
        pdfs = add_to(jnp.zeros(scores.shape[1:], scores.dtype), graph.pdf, posteriors)
        return (jnp.where(active[None], earlier, states), [*map(jnp.add, counts, ways + hubs)]), pdfs

    tables = [recursion.arcs[0][:1], recursion.arcs[0][1:], *recursion.arcs[1:]]
    start = states, [*(jnp.zeros((len(table), *states.shape), states.dtype) for table in tables[:2]), *hubs]
    (_, counts), pdfs = scan_until(step, start, (forward.history, forward.active), length.max(), reverse=True)
    totals = jnp.pad(ends[:arcs], ((0, 2), (0, 0)))  # with the entries that are no arcs
    for table, count in zip(tables, counts, strict=True):
        totals = add_to(totals, table, count)
    return Occupancy(forward.total, pdfs, totals[:arcs])


def gain(scores: Array, graph: Graph, length: Array, gains: Array, arcs: Array) -> Occupancy:
    """The gain's gradient is the Hessian of the total times the gains, so one forward derivative gives it."""

    def used(scores: Array, weight: Array) -> Occupancy:
        return occupancy(scores, dataclasses.replace(graph, language=weight), length)

    weight, arcs = jnp.broadcast_arrays(graph.language, arcs)
    mean, slope = jax.jvp(used, (scores, weight), (jnp.broadcast_to(gains, scores.shape), arcs))
    value = (mean.pdfs * gains).sum((0, 1)) + (mean.arcs * arcs).sum(0)
    return slope._replace(score=jnp.where(mean.score == -jnp.inf, -jnp.inf, value))


def best(scores: Array, graph: Graph, length: Array) -> Array:
    return run_forward(best_of, scores, graph, length).total


def _first_best(terms: Float[Array, "way lane"]) -> Int[Array, " lane"]:
    """`argmax`, by two plain reductions, which XLA vectorises."""
    ways = lax.broadcasted_iota(jnp.int32, terms.shape, 0)
    return jnp.where(terms == best_of(terms)[None], ways, len(terms) - 1).min(0)


def path(scores: Float[Array, "frame pdf lane"], graph: Graph, length: Int[Array, " lane"]) -> Path:
    # No back-pointers are kept. Redoing the choice at the one node on the path is far cheaper.
    forward = run_forward(best_of, scores, graph, length)
    layers, found = graph.forward.layers, forward.total > -jnp.inf
    weights = forward.recursion.weights
    sizes = [layer.arc.shape[1] for layer in layers]
    starts = [sum(sizes[:index]) for index in range(len(sizes))]

    def step_back(index: int, values: Values, slot: Array, moving: Array) -> tuple[Array, Array]:
        """If `slot` is in this layer, follow its best arc back."""
        ways, node = len(weights[index]), slot - starts[index]
        moving &= (node >= 0) & (node < sizes[index])
        entries = (
            jnp.arange(ways, dtype=slot.dtype)[:, None] * sizes[index] + jnp.where(moving, node, 0)[None]
        )
        arcs, slots, weight = (
            take(table.reshape(-1, table.shape[-1]), entries)
            for table in (layers[index].arc, layers[index].slot, weights[index])
        )
        way = _first_best(pick(values, slots) + weight)
        return jnp.where(moving, take(slots, way), slot), jnp.where(moving, take(arcs, way), -1)

    def through_hubs(values: Values, slot: Array, arc: Array, moving: Array) -> tuple[Array, Array]:
        arcs = [arc]
        for index in range(len(layers) - 1, 0, -1):
            slot, arc = step_back(index, values, slot, moving)
            arcs.append(arc)
        return slot, jnp.stack(arcs[::-1])

    def trace(state: Array, frame: tuple[Values, Array]) -> tuple[Array, tuple[Array, Array]]:
        values, moving = frame[0], frame[1] & found
        previous, arcs = through_hubs(values, *step_back(0, values, state, moving), moving)
        return previous, (jnp.where(moving, state + 1, 0), arcs + 1)  # Frames that are not visited get 0.

    ending = lax.argmax(forward.endings, 0, jnp.int32)
    slot = take(graph.forward.origin, ending)
    state, last = through_hubs(forward.last, slot, jnp.where(found, ending, -1), found)
    if forward.stops is not None:
        stopped = forward.stops.max(0) > forward.endings.max(0)
        state = jnp.where(stopped, lax.argmax(forward.stops, 0, jnp.int32), state)
        last = jnp.where(stopped[None], -1, last)
    _, traced = scan_until(trace, state, (forward.history, forward.active), length.max(), reverse=True)
    states, arcs = (numbers - 1 for numbers in traced)
    pdfs = jnp.where(states > 0, take(graph.pdf, jnp.maximum(states, 0)), -1)
    return Path(forward.total, states, pdfs, jnp.concatenate([arcs, last[None]]))


def advance(scores: Array, graph: Graph, length: Array) -> Array:
    last = run_forward(sum_of, scores, graph, length).last[0]
    return last - peak_of(last)


def look_back(scores: Array, graph: Graph, length: Array, closes: Array) -> Array:
    """The backward values just before a window, from a flat start at its end or from the graph's ends."""
    backward = Recursion(sum_of, graph.backward, graph.weight.astype(scores.dtype))

    def step(beta: Values, frame: tuple[Array, Array]) -> tuple[Values, None]:
        scores, time = frame
        onward = jnp.where(((time == length - 1) & ~closes)[None], flat, backward.arrive(beta))
        states = onward + (take(scores, graph.pdf) - peak_of(beta[0]))
        return backward.with_hubs(jnp.where((time < length)[None], states, beta[0])), None

    flat = jnp.zeros((len(graph.pdf), 1), scores.dtype).at[0].set(-jnp.inf)
    frames = scores, jnp.arange(len(scores), dtype=length.dtype)
    beta, _ = scan_until(step, backward.start(scores.shape[-1]), frames, length.max(), reverse=True)
    return backward.arrive(beta)
