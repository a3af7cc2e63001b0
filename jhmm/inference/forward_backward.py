"""The sum over a graph's paths, and the posteriors that are its gradient."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from jhmm.graphs.graph import Graph
from jhmm.inference.derivative import Occupancy, differentiable
from jhmm.inference.lanes import add_up, over_lanes, take
from jhmm.inference.sweep import finite_or_zero, prepare, run_forward, sum_of, sweep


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


@over_lanes
def _total(scores: Array, graph: Graph, length: Array) -> Array:
    return run_forward(sum_of, scores, graph, length).total


@over_lanes
def _occupancy(
    scores: Float[Array, "frame pdf lane"], graph: Graph, length: Int[Array, " lane"]
) -> Occupancy:
    forward = run_forward(sum_of, scores, graph, length)
    alpha, weight = forward.values, graph.weight
    beta = sweep(sum_of, graph.backward, weight, graph.pdf, scores, forward.active, reverse=True)
    counted = (forward.active & (forward.total > -jnp.inf)[None])[:, None]
    each_frame = jax.vmap(take, (0, None))

    # Both sweeps include the frame's own score. Normalising each frame by itself, and not by the
    # total, keeps rounding from building up along the recording.
    joint = alpha.history[0] + beta.history[0] - each_frame(finite_or_zero(scores), graph.pdf)
    peak = finite_or_zero(joint.max(1, keepdims=True))
    pdfs = add_up(jnp.exp(joint - peak), graph.pdf, scores.shape[1])
    mass = pdfs.sum(1, keepdims=True)

    # Arcs are crossed just before a frame, or after the last one.
    before = jnp.concatenate([jnp.concatenate(alpha.first)[None], jnp.concatenate(alpha.history, 1)[:-1]])
    after = jnp.concatenate(beta.history, 1)
    crossing = each_frame(before, graph.forward.origin) + each_frame(after, graph.backward.origin)
    normaliser = peak + jnp.log(mass) + alpha.offsets()[:, None]
    arcs = jnp.where(counted, jnp.exp(crossing + weight[None] - normaliser), 0).sum(0)
    closing = take(jnp.concatenate(alpha.last), graph.forward.origin) + weight
    closing += take(jnp.concatenate(beta.first), graph.backward.origin)
    arcs += jnp.where((forward.total > -jnp.inf)[None], jnp.exp(closing - sum_of(forward.endings)[None]), 0)
    return Occupancy(forward.total, jnp.where(counted, pdfs / mass, 0), arcs)


_total_score = jax.jit(differentiable(_total, _occupancy))
