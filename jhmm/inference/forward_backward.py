"""The sum over a graph's paths, and the posteriors that are its gradient."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from jhmm.graphs.graph import Graph
from jhmm.inference import timed
from jhmm.inference.derivative import Occupancy, differentiable
from jhmm.inference.lanes import add_up, dispatched, scan_until, take
from jhmm.inference.sweep import Recursion, Values, exits, join, peak_of, prepare, run_forward, sum_of
from jhmm.model.loops import varying


def total_score(graph: Graph, scores: Float[Array, "frame pdf"], length: int | Array | None = None) -> Scalar:
    """The log of the sum over all paths of `exp(arc weights + scores)`, or -inf if there is no path.

    Frames from `length` on are padding. The gradient is the posterior of each pdf on each frame, and
    the expected count of each arc; without a path it is zero.
    """
    return _total_score(*prepare(graph, scores, length))


def posteriors(
    graph: Graph, scores: Float[Array, "frame pdf"], length: int | Array | None = None
) -> Float[Array, "frame pdf"]:
    """The probability of each pdf on each frame: the gradient of `total_score`."""
    return jax.grad(total_score, argnums=1)(graph, scores, length)


def expected_gain(
    graph: Graph,
    scores: Float[Array, "frame pdf"],
    gains: Float[Array, "frame pdf"],
    length: int | Array | None = None,
    arc_gains: Float[Array, " arc"] | None = None,
) -> Scalar:
    """The mean over paths, by their posteriors, of the gains of their pdfs and arcs, or -inf without a path.

    Differentiable in the scores and the arc weights, but not in the gains.
    """
    scores, graph, length = prepare(graph, scores, length)
    arcs = jnp.zeros(graph.source.shape) if arc_gains is None else arc_gains
    gains, arcs = varying([jnp.asarray(own, scores.dtype) for own in (gains, arcs)])
    return _expected_gain(scores, graph, length, gains, arcs)


def _total(scores: Array, graph: Graph, length: Array) -> Array:
    return run_forward(sum_of, scores, graph, length).total


def _occupancy(
    scores: Float[Array, "frame pdf lane"], graph: Graph, length: Int[Array, " lane"]
) -> Occupancy:
    forward = run_forward(sum_of, scores, graph, length)
    backward, found = Recursion(sum_of, graph.backward, graph.weight), forward.total > -jnp.inf
    ends, stops = exits(graph, scores.dtype)

    def crossing(alpha: Values, beta: Values) -> Float[Array, "arc lane"]:
        """The log weight of the paths that take each arc between these two frames."""
        before = take(join(alpha), graph.forward.origin)
        return before + graph.weight + take(join(beta), graph.backward.origin)

    def step(carry: tuple[Values, Array], frame: tuple[Values, Array, Array, Array]) -> tuple[Any, Array]:
        # Posteriors are taken while the frame is in the cache, and the backward values are not kept.
        (beta, arcs), (alpha, scores, active, time) = carry, frame
        onward, counted = backward.arrive(beta), (active & found)[None]
        if stops is not None:
            onward = lax.cond(
                (time == length - 1).any(),
                lambda: jnp.where((time == length - 1)[None], sum_of([onward, stops]), onward),
                lambda: onward,
            )
        # Normalising each frame by itself, not by the total, keeps rounding from building up.
        peak = peak_of(alpha[0] + onward)
        shares = jnp.exp(alpha[0] + onward - peak)
        mass = jnp.where(counted, shares.sum(0, keepdims=True), 1)
        pdfs = add_up(jnp.where(counted, shares / mass, 0), graph.pdf, len(scores))
        arcs += jnp.where(counted, jnp.exp(crossing(alpha, beta) - peak) / mass, 0)
        states = onward + (take(scores, graph.pdf) - peak_of(beta[0]))
        beta = backward.with_hubs(jnp.where(active[None], states, beta[0]))
        return (beta, arcs), pdfs

    start = backward.start(scores.shape[-1], ends), jnp.zeros_like(forward.endings)
    frames = forward.history, scores, forward.active, jnp.arange(len(scores), dtype=length.dtype)
    (beta, arcs), pdfs = scan_until(step, start, frames, length.max(), reverse=True)
    opening = crossing(forward.first, beta)
    total = sum_of(jnp.where(graph.source < len(graph.pdf), opening, -jnp.inf))
    return Occupancy(forward.total, pdfs, arcs + jnp.where(found[None], jnp.exp(opening - total[None]), 0))


def _covariance(
    occupancy: Callable[..., Occupancy], scores: Array, graph: Graph, length: Array, gains: Array, arcs: Array
) -> Occupancy:
    """The gain's gradient is the Hessian of the total times the gains, so one forward derivative gives it."""

    def used(scores: Array, weight: Array) -> Occupancy:
        return occupancy(scores, dataclasses.replace(graph, language=weight), length)

    weight, arcs = jnp.broadcast_arrays(graph.language, arcs)
    mean, slope = jax.jvp(used, (scores, weight), (jnp.broadcast_to(gains, scores.shape), arcs))
    gain = (mean.pdfs * gains).sum((0, 1)) + (mean.arcs * arcs).sum(0)
    return slope._replace(score=jnp.where(mean.score > -jnp.inf, gain, -jnp.inf))


_total_score = jax.jit(
    differentiable(dispatched(_total, timed.total), dispatched(_occupancy, timed.occupancy))
)
_slopes = dispatched(*(functools.partial(_covariance, own) for own in (_occupancy, timed.occupancy)))
_expected_gain = jax.jit(differentiable(lambda *arguments: _slopes(*arguments).score, _slopes))
