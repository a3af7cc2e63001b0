"""Give a graph's score the derivative that its occupancies are."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jhmm.graphs.graph import Graph


class Occupancy(NamedTuple):
    """A graph's score, and how much each pdf and each arc is used."""

    score: Scalar
    pdfs: Float[Array, "frame pdf"]
    arcs: Float[Array, " arc"]


def differentiable(
    score: Callable[..., Scalar], occupancy: Callable[..., Occupancy]
) -> Callable[..., Scalar]:
    """`score(scores, graph, ...)`, differentiable in the scores and the arc weights. Reverse mode only."""

    def weighted(graph: Graph, weight: Array) -> Graph:
        return dataclasses.replace(graph, language=weight, transition=jnp.zeros_like(weight))

    @jax.custom_vjp
    def function(scores: Array, weight: Array, graph: Graph, more: tuple[Array, ...]) -> Scalar:
        return score(scores, weighted(graph, weight), *more)

    def forward(
        scores: Array, weight: Array, graph: Graph, more: tuple[Array, ...]
    ) -> tuple[Scalar, Occupancy]:
        used = occupancy(scores, weighted(graph, weight), *more)
        return used.score, used

    def backward(used: Occupancy, cotangent: Scalar) -> tuple[Array, Array, None, None]:
        return cotangent * used.pdfs, cotangent * used.arcs, None, None

    function.defvjp(forward, backward)
    return lambda scores, graph, *more: function(scores, graph.weight.astype(scores.dtype), graph, more)
