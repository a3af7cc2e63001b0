"""The best score of every unit on every segment of an utterance, in one sweep."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jhmm.graphs.graph import Graph
from jhmm.inference.lanes import over_lanes, take
from jhmm.inference.sweep import Recursion, best_of, join


def segment_scores(
    graph: Graph, scores: Float[Array, "frame pdf"], starts: Bool[Array, " frame"], endings: int
) -> Float[Array, "frame ending"]:
    """The best score from the latest start through each frame, for each way to end a path.

    Those ways are the graph's first `endings` arcs. Differentiable in the scores and the arc weights.
    """
    return _differentiable(endings)(scores, graph.weight.astype(scores.dtype), graph, starts)


def _sweep(endings: int, scores: Array, weight: Array, graph: Graph, starts: Array) -> Array:
    recursion = Recursion(best_of, graph.forward, weight)
    entering = recursion.arrive(recursion.start(scores.shape[-1]))

    def step(states: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        scores, start = frame
        values = recursion.with_hubs(states)
        states = jnp.where(start[None], entering, recursion.arrive(values)) + take(scores, graph.pdf)
        return states, take(join(values), graph.forward.origin[:endings]) + weight[:endings]

    # Each step ends the frame before it, so one more step is needed, and the first gives nothing.
    frames = jax.tree.map(lambda array: jnp.concatenate([array, array[-1:]]), (scores, starts))
    return lax.scan(step, jnp.full_like(entering, -jnp.inf), frames)[1][1:]


@functools.cache
def _differentiable(endings: int) -> Any:
    # Reverse mode cannot pass through `over_lanes`, so the derivative is taken inside it.
    sweep = functools.partial(_sweep, endings)

    @over_lanes
    def pull_back(cotangent: Array, scores: Array, weight: Array, graph: Graph, starts: Array) -> Any:
        lanes = cotangent.shape[-1]
        arrays = (jnp.broadcast_to(array, (*array.shape[:-1], lanes)) for array in (scores, weight))
        return jax.vjp(lambda scores, weight: sweep(scores, weight, graph, starts), *arrays)[1](cotangent)

    @jax.custom_vjp
    def function(*arguments: Any) -> Array:
        return over_lanes(sweep)(*arguments)

    function.defvjp(
        lambda *arguments: (function(*arguments), arguments),
        lambda arguments, cotangent: (*pull_back(cotangent, *arguments), None, None),
    )
    return jax.jit(function)
