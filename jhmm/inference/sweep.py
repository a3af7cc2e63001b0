"""The one recursion: forward or backward, summing paths or keeping the best."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jhmm.errors import require
from jhmm.graphs.graph import Graph
from jhmm.graphs.layout import Layout
from jhmm.inference.lanes import take

# Combines alternatives: a short list of arrays, or one array along its first axis.
Semiring = Callable[[list[Array] | Array], Array]
Values = tuple[Float[Array, "node lane"], ...]  # one array for each layer
UNROLLED = 8  # Up to this many alternatives, separate gathers beat a reduction.


def best_of(terms: list[Array] | Array) -> Array:
    return functools.reduce(jnp.maximum, terms) if isinstance(terms, list) else terms.max(0)


def sum_of(terms: list[Array] | Array) -> Array:
    """Log-sum-exp that gives -inf, and no NaN, when every term is -inf."""
    peak = best_of(terms)
    shift = jnp.maximum(peak, jnp.finfo(peak.dtype).min)
    if not isinstance(terms, list):
        return shift + jnp.log(jnp.exp(terms - shift[None]).sum(0))
    if len(terms) == 1:
        return peak
    if len(terms) == 2:
        return peak + jnp.log(1 + jnp.exp(jnp.minimum(*terms) - shift))
    return shift + jnp.log(functools.reduce(jnp.add, [jnp.exp(term - shift) for term in terms]))


def finite_or_zero(values: Array) -> Array:
    return jnp.where(values == -jnp.inf, 0, values)


class Sweep(NamedTuple):
    """Node values, less the offsets taken out on the way so that an hour is as exact as a second."""

    first: Values  # before any frame
    history: tuple[Float[Array, "frame node lane"], ...]  # after each frame
    last: Values

    def offsets(self) -> Float[Array, "frame lane"]:
        """What a forward sweep took out on each frame."""
        peaks = self.history[0].max(1)
        return finite_or_zero(jnp.concatenate([jnp.zeros_like(peaks[:1]), peaks[:-1]]))


def sweep(
    combine: Semiring,
    layout: Layout,
    weight: Float[Array, "arc lane"],
    pdf: Int[Array, "state lane"],
    scores: Float[Array, "frame pdf lane"],
    active: Bool[Array, "frame lane"],
    *,
    reverse: bool = False,
) -> Sweep:
    """Carry values from node 0 through the frames. On inactive frames they stand still."""
    weights = table_weights(layout, weight)

    def gathered(values: Array, slots: Array, weights: Array) -> list[Array] | Array:
        if len(slots) > UNROLLED:
            return take(values, slots) + weights
        return [take(values, slot) + weight for slot, weight in zip(slots, weights, strict=True)]

    def with_hubs(states: Array) -> Values:
        # Layers stay separate arrays: XLA compiles a step that returns their concatenation badly.
        values = [states]
        for layer, weight in zip(layout.layers[1:], weights[1:], strict=True):
            values.append(combine(gathered(jnp.concatenate(values), layer.slot, weight)))
        return tuple(values)

    def step(values: Values, frame: tuple[Array, Array]) -> tuple[Values, Values]:
        scores, active = frame
        others = gathered(jnp.concatenate(values), layout.layers[0].slot[1:], weights[0][1:])
        arriving = combine(
            [values[0] + weights[0][0], *(others if isinstance(others, list) else [combine(others)])]
        )
        emitted = take(scores, pdf) - finite_or_zero(values[0].max(0, keepdims=True))
        values = with_hubs(jnp.where(active[None], arriving + emitted, values[0]))
        return values, values  # A scan whose output is its carry is several times faster.

    first = with_hubs(jnp.full((len(pdf), scores.shape[-1]), -jnp.inf, scores.dtype).at[0].set(0))
    last, history = lax.scan(step, first, (scores, active), reverse=reverse)
    return Sweep(first, history, last)


def table_weights(layout: Layout, weight: Float[Array, "arc lane"]) -> list[Float[Array, "way node lane"]]:
    special = jnp.broadcast_to(
        jnp.array([[0], [-jnp.inf]], weight.dtype), (2, weight.shape[1])
    )  # FREE, ABSENT
    weight = jnp.concatenate([weight, special])
    return [
        take(weight, jnp.where(layer.arc < 0, layer.arc + len(weight), layer.arc)) for layer in layout.layers
    ]


class Forward(NamedTuple):
    """A forward sweep, closed with the arcs that end a path."""

    values: Sweep
    active: Bool[Array, "frame lane"]
    endings: Float[Array, "arc lane"]  # the score of ending by each arc, less the offsets
    total: Float[Array, " lane"]


def run_forward(
    combine: Semiring, scores: Float[Array, "frame pdf lane"], graph: Graph, length: Int[Array, " lane"]
) -> Forward:
    active = jnp.arange(len(scores))[:, None] < jnp.broadcast_to(length, scores.shape[-1:])[None]
    weight = graph.weight.astype(scores.dtype)
    values = sweep(combine, graph.forward, weight, graph.pdf, scores, active)
    endings = take(jnp.concatenate(values.last), graph.forward.origin) + weight
    endings = jnp.where(graph.target == 0, endings, -jnp.inf)
    return Forward(values, active, endings, combine(endings) + jnp.where(active, values.offsets(), 0).sum(0))


def prepare(
    graph: Graph, scores: Float[Array, "frame pdf"], length: int | Array | None
) -> tuple[Array, Graph, Array]:
    """Check one utterance's arguments, and put them in the order that functions of lanes take."""
    chex.assert_rank([scores, graph.pdf], [2, 1], custom_message="Use jax.vmap for a batch of utterances.")
    scores = jnp.asarray(scores)
    scores = scores.astype(jnp.promote_types(scores.dtype, jnp.float32))
    frames, pdfs = scores.shape
    require(
        pdfs >= graph.num_pdfs, f"The graph uses {graph.num_pdfs} pdfs, but the scores have {pdfs} columns."
    )
    if isinstance(length, int):
        require(0 <= length <= frames, f"The length is {length}, but the scores have {frames} frames.")
    if not frames:
        scores = jnp.zeros((1, pdfs), scores.dtype)
    return scores, graph, jnp.asarray(frames if length is None else length, jnp.int32)
