"""The tokens and links of a beam search, and their pruning, in kernels for a CPU.

A token is a node at one time, and a link is an arc from one token to another. A token's links are made only
after all of those into it, so one sweep back over them finds how far each is from the best path.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar, UInt

from jhmm.backends.cpu.kernels import after, at, larger, native_loop, put, read, unsigned

NONE: Any = np.uint32(0)  # in place of a token
START: Any = np.uint32(1)  # the first token
NEVER: Any = np.float32(-np.inf)
CHUNK = 16  # Nearly all tokens and links are dropped, so pruning passes over so many at once.
Count = UInt[Array, ""]


class Trellis(NamedTuple):
    """Each level's newest tokens are a linked list."""

    tokens: Count
    links: Count
    node: UInt[Array, " token"]
    arrival: Float[Array, " token"]  # the best score of the links into it
    emission: UInt[Array, " token"]  # a state's pdf, and once it has taken its frame the bits of its score
    previous: UInt[Array, " token"]  # in its list
    heads: UInt[Array, " level"]
    emitted: Count  # the head of the list of states that took the last frame
    source: UInt[Array, " link"]
    target: UInt[Array, " link"]  # a node, until the link has arrived at a token
    kind: UInt[Array, " slot"]  # of the nodes that the newest links lead to, round and round
    arc: UInt[Array, " link"]
    score: Float[Array, " link"]
    slots: UInt[Array, " slot"]  # a hash table of the newest tokens, by node. It is never cleared.
    queued_token: UInt[Array, " token"]  # Those that wait to leave. Pruning uses these arrays too.
    queued_score: Float[Array, " token"]
    queued_arc: UInt[Array, " token"]

    @classmethod
    def empty(cls, capacity: int, levels: int) -> "Trellis":
        """It must be `restarted` before use. The capacity is a power of 2."""
        shapes = {"tokens": (), "links": (), "emitted": (), "heads": levels, "slots": capacity // 32}
        shapes["kind"] = shapes["slots"]
        real = "arrival", "score", "queued_score"
        return cls._make(
            jnp.array(np.zeros(shapes.get(name, capacity), np.float32 if name in real else np.uint32))
            for name in cls._fields
        )

    @property
    def crowded(self) -> int:
        """With so many links, it is time to prune."""
        return 3 * len(self.arc) // 4

    @property
    def full(self) -> int:
        """With so many, some were lost. Writing runs a little ahead of the count."""
        return len(self.arc) - 2 * CHUNK

    @property
    def queue(self) -> tuple[Array, Array, Array]:
        return self.queued_token, self.queued_score, self.queued_arc

    def with_queue(self, token: Array, score: Array, arc: Array) -> "Trellis":
        return self._replace(queued_token=token, queued_score=score, queued_arc=arc)

    def each_listed(self, head: Count, body: Callable[[Count, Any], Any], carry: Any) -> Any:
        def step(state: tuple[Count, Any]) -> tuple[Count, Any]:
            return at(self.previous, state[0]), body(*state)

        return lax.while_loop(lambda state: state[0] != NONE, step, (head, carry))[1]


@jax.jit(donate_argnums=0)
def restarted(trellis: Trellis) -> Trellis:
    """With one token, at the start. That counts as a state, so the search takes one frame too many."""
    return trellis._replace(
        tokens=0 * trellis.tokens + 2,
        links=0 * trellis.links,
        node=trellis.node.at[START].set(0),
        arrival=trellis.arrival.at[START].set(0),
        emission=trellis.emission.at[START].set(0),
        previous=trellis.previous.at[START].set(NONE),
        heads=(0 * trellis.heads).at[0].set(START),
    )


@jax.jit(donate_argnums=0)
def pruned(trellis: Trellis, head: Count, beam: Scalar, compared: Array) -> Trellis:
    """Keep, in their order, the links within `beam` of the best path to one of the tokens in a list.

    If those are `compared`, they have taken a frame, and are held to the best among them. Otherwise they all
    stay, as the list of level 0.
    """

    def whole(_: Count, trellis: Trellis) -> Trellis:
        return _compacted(_with_slack(trellis, head, beam, compared), head, beam)

    return native_loop(trellis.tokens > 0, whole, trellis)


def _with_slack(trellis: Trellis, head: Count, beam: Scalar, compared: Array) -> Trellis:
    """`queued_score` gets how far each token's best path is behind, where that is within the beam.

    `queued_token` gets the links to keep, last first, and `links` their number.
    """

    def value(token: Count) -> Scalar:
        return at(trellis.arrival, token) + as_float(at(trellis.emission, token))

    def clear(chunk: Count, slack: Array) -> Array:
        return put(slack, jnp.full(CHUNK, -NEVER), chunk * CHUNK)

    def seed(token: Count, slack: Array) -> Array:
        return put(slack, lax.select(compared, peak - value(token), np.float32(0)), token)

    def back(link: Count, carry: tuple[Array, Array, Count]) -> tuple[Array, Array, Count]:
        (slack, kept, count), source, target = carry, at(trellis.source, link), at(trellis.target, link)
        through = read(slack, target) + (at(trellis.arrival, target) - at(trellis.score, link))
        slack = put(slack, -larger(-through, -read(slack, source)), source)
        return slack, put(kept, link, count), count + unsigned(through <= beam)

    def back_chunk(step: Count, carry: tuple[Array, Array, Count]) -> tuple[Array, Array, Count]:
        end = trellis.links - step * CHUNK
        size = jnp.minimum(end, CHUNK)
        targets = [at(trellis.target, end - size + place) for place in range(CHUNK)]
        return each(
            0, size * _any_within(carry[0], targets, beam), lambda n, rest: back(end - 1 - n, rest), carry
        )

    peak = trellis.each_listed(head, lambda token, peak: larger(value(token), peak), NEVER)
    slack = trellis.each_listed(head, seed, each(0, _chunks(trellis.tokens), clear, trellis.queued_score))
    slack, kept, count = each(
        0, _chunks(trellis.links), back_chunk, (slack, trellis.queued_token, unsigned(0))
    )
    return trellis._replace(queued_score=slack, queued_token=kept, links=count)


def _compacted(trellis: Trellis, head: Count, beam: Scalar) -> Trellis:
    slack = trellis.queued_score

    def move_token(token: Count, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        *columns, previous, numbers, count = carry
        before = read(numbers, read(previous, token))
        moved = (put(column, read(column, token), count) for column in columns)
        numbers = put(numbers, after(count, before), token)
        return *moved, put(previous, before, count), numbers, count + unsigned(at(slack, token) <= beam)

    def move_chunk(chunk: Count, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        first = chunk * CHUNK
        size = CHUNK * _any_within(slack, [first + place for place in range(CHUNK)], beam)
        return each(jnp.maximum(first, START), first + size, move_token, carry)

    def move_link(place: Count, columns: tuple[Array, ...]) -> tuple[Array, ...]:
        link = at(trellis.queued_token, trellis.links - 1 - place)
        source, target, arc, score = (read(column, link) for column in columns)
        fields = at(numbers, source), at(numbers, target), arc, score
        return tuple(put(column, field, place) for column, field in zip(columns, fields, strict=True))

    numbers = put(trellis.queued_arc, NONE, NONE)
    start = trellis.node, trellis.arrival, trellis.emission, trellis.previous, numbers, unsigned(START)
    node, arrival, emission, previous, numbers, tokens = each(0, _chunks(trellis.tokens), move_chunk, start)
    links = trellis.source, trellis.target, trellis.arc, trellis.score
    source, target, arc, score = each(0, trellis.links, move_link, links)
    trellis = trellis._replace(
        tokens=tokens, node=node, arrival=arrival, emission=emission, previous=previous
    )
    trellis = trellis._replace(source=source, target=target, arc=arc, score=score, queued_arc=numbers)
    return trellis._replace(heads=put(trellis.heads, at(numbers, head), 0))


def _any_within(slack: Array, tokens: list[Count], beam: Scalar) -> Count:
    return unsigned(sum(unsigned(at(slack, token) <= beam) for token in tokens) > 0)


def _chunks(count: Count) -> Count:
    return (count + (CHUNK - 1)) // CHUNK


def each(first: Any, end: Any, body: Callable[[Count, Any], Any], carry: Any) -> Any:
    return lax.fori_loop(unsigned(first), unsigned(end), body, carry)


def as_float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float32)


def as_bits(value: Array) -> Array:
    return lax.bitcast_convert_type(value, jnp.uint32)
