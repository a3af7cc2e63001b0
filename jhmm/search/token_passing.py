"""Token passing over a large graph (Young, Russell and Thornton), in kernels for a CPU.

A token is a node at one time, and a link is an arc from one token to another. A token's links are made only
after all of those into it, so one sweep back over them finds how far each is from the best path.
Tables have a row for each thing, with its fields side by side, because the search waits mostly for memory.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar, UInt

from jhmm.kernels import after, at, larger, native_loop, put, read, unsigned
from jhmm.model.on_demand import OnDemand
from jhmm.model.tiles import Packed

NONE: Any = np.uint32(0)  # in place of a token
START: Any = np.uint32(1)  # the first token
NEVER: Any = np.float32(-np.inf)
BINS = 256  # of the histogram that finds the best `max_active` tokens
MARGIN = 1 / 32  # of the beam. Arcs may lead so far below the tokens that were kept.
SPARE = 4  # places at the end of the arrays: there may be two more tokens than links, and writes run ahead
Count = UInt[Array, ""]


class Tables(NamedTuple):
    """A graph. Node 0 is the start. Arcs between nodes that take no frame lead to higher levels."""

    nodes: UInt[Array, "node+1 2"]  # its first arc, and its pdf or else the complement of its level
    arcs: UInt[Array, "arc 4"]  # its target, the bits of its LM weight, and two places in `Settings.weights`


class Settings(NamedTuple):
    lm_weight: Scalar
    weights: Float[Array, " weight"]
    beam: Scalar  # in nats
    max_active: Count


class Trellis(NamedTuple):
    """The tokens and links so far. Each level's newest tokens are a linked list, and states are level 0."""

    tokens: Count
    links: Count
    node: UInt[Array, " token"]
    arrival: Float[Array, " token"]  # the best score of the links into it
    emission: Float[Array, " token"]
    previous: UInt[Array, " token"]  # in its list
    heads: UInt[Array, " level"]
    emitted: Count  # the head of the list of states that took the last frame
    source: UInt[Array, " link"]
    target: UInt[Array, " link"]
    arc: UInt[Array, " link"]
    score: Float[Array, " link"]
    slots: UInt[Array, " node"]  # each node's token. It is never cleared, and `node` shows what is stale.
    spare_tokens: UInt[Array, " token"]  # Both are working memory.
    spare_scores: Float[Array, " token"]

    @classmethod
    def empty(cls, capacity: int, nodes: int, levels: int) -> "Trellis":
        """It must be `restarted` before use."""
        shapes = {"tokens": (), "links": (), "emitted": (), "heads": levels, "slots": nodes}
        real = "arrival", "emission", "score", "spare_scores"
        return cls._make(
            jnp.array(np.zeros(shapes.get(name, capacity), np.float32 if name in real else np.uint32))
            for name in cls._fields
        )


@functools.partial(jax.jit, donate_argnums=0)
def restarted(trellis: Trellis) -> Trellis:
    """With one token, at the start. That counts as a state, so the search takes one frame too many."""
    return trellis._replace(
        tokens=0 * trellis.tokens + 2,
        links=0 * trellis.links,
        node=trellis.node.at[START].set(0),
        arrival=trellis.arrival.at[START].set(0),
        previous=trellis.previous.at[START].set(NONE),
        heads=(0 * trellis.heads).at[0].set(START),
    )


@functools.partial(jax.jit, donate_argnums=0)
def advance(
    trellis: Trellis,
    tables: Tables,
    settings: Settings,
    packed: Packed,
    state_weights: Float[Array, " pdf"],
    frames: Float[Array, "frame dim"],
    length: Count,
    remaining: Count,
) -> tuple[Trellis, Count]:
    """Take up to `length` frames, of so many `remaining`, and say how many. It stops early when it is full.

    If `links` reaches the capacity less `SPARE`, some were lost.
    """
    scorer = OnDemand(packed, state_weights, frames, length, jnp.arange(len(state_weights), dtype=jnp.int32))

    def step(carry: tuple[Count, Trellis, Array]) -> tuple[Count, Trellis, Array]:
        frame, trellis, scores = carry
        trellis, scores, count, peak = _emit(trellis, tables, scorer, scores, frame)
        # The end may be far behind the best token, so on the last frame only the beam applies.
        most = lax.select(frame + 1 < remaining, settings.max_active, count)
        trellis, count, least = _select(trellis, count, peak, settings.beam, most)
        return frame + 1, _cross(trellis, tables, settings, count, least - MARGIN * settings.beam), scores

    def going(carry: tuple[Count, Trellis, Array]) -> Array:
        return (carry[0] < length) & (carry[1].links < 3 * len(trellis.arc) // 4)

    start = unsigned(0), trellis, scorer.unknown
    taken, trellis, _ = native_loop(length > 0, lambda _, carry: lax.while_loop(going, step, carry), start)
    return trellis, taken


def _emit(
    trellis: Trellis, tables: Tables, scorer: OnDemand, scores: Array, frame: Count
) -> tuple[Trellis, Array, Count, Scalar]:
    """Score the new states, and list them in the spare arrays. Also how many they are, and the best score."""

    def one(token: Count, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        emission, tokens, values, scores, count, peak = carry
        pdf = at(tables.nodes, at(trellis.node, token), 1)
        missing = read(scores, frame, pdf) == NEVER
        scores = lax.cond(missing, scorer.fill, lambda scores, *_: scores, scores, frame, pdf)
        score = (at(scorer.scales, pdf) * read(scores, frame, pdf)).astype(jnp.float32)
        value = at(trellis.arrival, token) + score
        listed = put(tokens, token, count), put(values, value, count)
        return put(emission, score, token), *listed, scores, count + 1, larger(value, peak)

    head = read(trellis.heads, 0)
    start = trellis.emission, trellis.spare_tokens, trellis.spare_scores, scores, unsigned(0), NEVER
    emission, tokens, values, scores, count, peak = _each_listed(trellis, head, one, start)
    trellis = trellis._replace(emission=emission, spare_tokens=tokens, spare_scores=values, emitted=head)
    return trellis, scores, count, peak


def _select(
    trellis: Trellis, count: Count, peak: Scalar, beam: Scalar, most: Count
) -> tuple[Trellis, Count, Scalar]:
    """Keep the listed tokens that are within the beam and among the `most` best, with `peak` taken out.

    Also how many those are, and the least score that is kept.
    """

    def tally(place: Count, bins: Array) -> Array:
        depth = (peak - at(trellis.spare_scores, place)) * (BINS / beam)
        number = unsigned(lax.select(depth < BINS, depth, np.float32(BINS)).astype(jnp.int32))
        return put(bins, read(bins, number) + 1, number)

    def deepen(number: Count, carry: tuple[Count, Scalar]) -> tuple[Count, Scalar]:
        total = carry[0] + at(bins, number)
        return total, carry[1] + ((total <= most) | (number == 0)).astype(jnp.float32)

    bins = _each(0, lax.select(count > most, count, NONE), tally, jnp.zeros(BINS + 1, jnp.uint32))
    least = -beam / BINS * _each(0, BINS, deepen, (unsigned(0), np.float32(0)))[1]

    def keep(place: Count, carry: tuple[Array, Array, Count]) -> tuple[Array, Array, Count]:
        tokens, values, kept = carry
        token, value = read(tokens, place), read(values, place) - peak
        return put(tokens, token, kept), put(values, value, kept), kept + unsigned(value >= least)

    start = trellis.spare_tokens, trellis.spare_scores, after(NONE, least)
    tokens, values, count = _each(0, count, keep, start)
    return trellis._replace(spare_tokens=tokens, spare_scores=values), count, least


def _cross(trellis: Trellis, tables: Tables, settings: Settings, count: Count, least: Scalar) -> Trellis:
    """From the listed states, level by level, to those of the next frame."""
    first = trellis.tokens

    def level(number: Count, carry: tuple[Trellis, Count]) -> tuple[Trellis, Count]:
        trellis, count = carry
        linked = _leave(trellis, tables, settings, count, least)
        trellis = _arrive(linked, tables, trellis.links, first)

        def enlist(token: Count, carry: tuple[Array, Array, Count]) -> tuple[Array, Array, Count]:
            tokens, values, count = carry
            return put(tokens, token, count), put(values, at(trellis.arrival, token), count), count + 1

        start = trellis.spare_tokens, trellis.spare_scores, unsigned(0)
        tokens, values, count = _each_listed(trellis, read(trellis.heads, number + 1), enlist, start)
        return trellis._replace(spare_tokens=tokens, spare_scores=values), count

    heads = _each(
        0, after(unsigned(len(trellis.heads)), count), lambda n, heads: put(heads, NONE, n), trellis.heads
    )
    return _each(0, len(heads) - 1, level, (trellis._replace(heads=heads), count))[0]


def _leave(trellis: Trellis, tables: Tables, settings: Settings, count: Count, least: Scalar) -> Trellis:
    """Link the listed tokens along their arcs. A link's `target` is a node for now."""
    last = np.uint32(len(trellis.arc) - SPARE)

    def one(place: Count, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        token, value = at(trellis.spare_tokens, place), at(trellis.spare_scores, place)
        node = at(trellis.node, token)

        def follow(arc: Count, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            *columns, link = carry
            target, language, leaves, enters = (at(tables.arcs, arc, column) for column in range(4))
            score = value + settings.lm_weight * lax.bitcast_convert_type(language, jnp.float32)
            score += at(settings.weights, leaves) + at(settings.weights, enters)
            # Every link is written, and one that fails is overwritten, as a branch would cost more.
            fields = zip(columns, (token, target, arc, score), strict=True)
            written = (put(column, field, link) for column, field in fields)
            return *written, link + unsigned((score >= least) & (link < last))

        return _each(at(tables.nodes, node, 0), at(tables.nodes, node + 1, 0), follow, carry)

    start = trellis.source, trellis.target, trellis.arc, trellis.score, trellis.links
    source, target, arc, score, links = _each(0, count, one, start)
    return trellis._replace(source=source, target=target, arc=arc, score=score, links=links)


def _arrive(trellis: Trellis, tables: Tables, first_link: Count, first_token: Count) -> Trellis:
    """Give each new link the token of its node, which is made if there is none since `first_token`."""

    def one(link: Count, trellis: Trellis) -> Trellis:
        node, fresh = read(trellis.target, link), trellis.tokens
        slot, kind = read(trellis.slots, node), at(tables.nodes, node, 1)
        recent = slot - first_token < fresh - first_token
        known = recent & (read(trellis.node, lax.select(recent, slot, fresh)) == node)
        token, level = lax.select(known, slot, fresh), lax.select(kind >> 31 > 0, ~kind, NONE)
        best = larger(at(trellis.score, link), lax.select(known, read(trellis.arrival, token), NEVER))
        head = read(trellis.heads, level)
        return trellis._replace(
            tokens=fresh + unsigned(~known),
            node=put(trellis.node, node, token),
            arrival=put(trellis.arrival, best, token),
            previous=put(trellis.previous, head, fresh),
            heads=put(trellis.heads, lax.select(known, head, fresh), level),
            target=put(trellis.target, token, link),
            slots=put(trellis.slots, token, node),
        )

    return _each(first_link, trellis.links, one, trellis)


@functools.partial(jax.jit, donate_argnums=0)
def pruned(trellis: Trellis, head: Count, beam: Scalar, final: Array) -> Trellis:
    """Keep the links that are within `beam` of the best path to one of the tokens in a list.

    If that list is `final`, its tokens have taken a frame, and they are held to the best among them.
    The order of tokens and links is kept. The list becomes that of level 0, less what was dropped.
    """

    def whole(_: Count, trellis: Trellis) -> Trellis:
        return _compacted(_with_slack(trellis, head, beam, final), head, beam)

    return native_loop(trellis.tokens > 0, whole, trellis)


def _with_slack(trellis: Trellis, head: Count, beam: Scalar, final: Array) -> Trellis:
    """`spare_scores` gets how far each token's best path is behind. `spare_tokens` gets the links to keep,
    last first, and `links` their number."""

    def value(token: Count) -> Scalar:
        return at(trellis.arrival, token) + at(trellis.emission, token)

    def seed(token: Count, slack: Array) -> Array:
        return put(slack, lax.select(final, peak - value(token), np.float32(0)), token)

    def back(step: Count, carry: tuple[Array, Array, Count]) -> tuple[Array, Array, Count]:
        (slack, kept, count), link = carry, trellis.links - 1 - step
        source, target = at(trellis.source, link), at(trellis.target, link)
        through = read(slack, target) + (at(trellis.arrival, target) - at(trellis.score, link))
        slack = put(slack, -larger(-through, -read(slack, source)), source)
        return slack, put(kept, link, count), count + unsigned(through <= beam)

    peak = _each_listed(trellis, head, lambda token, peak: larger(value(token), peak), NEVER)
    slack = _each(0, trellis.tokens, lambda token, slack: put(slack, -NEVER, token), trellis.spare_scores)
    start = _each_listed(trellis, head, seed, slack), trellis.spare_tokens, unsigned(0)
    slack, kept, count = _each(0, trellis.links, back, start)
    return trellis._replace(spare_scores=slack, spare_tokens=kept, links=count)


def _compacted(trellis: Trellis, head: Count, beam: Scalar) -> Trellis:
    """Each token's new number takes the place of its slack. A dropped one gets the next in its list."""

    def number(numbers: Array, token: Count) -> Count:
        return lax.bitcast_convert_type(read(numbers, token), jnp.uint32)

    def move_token(token: Count, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        *columns, previous, numbers, count = carry
        kept, before = read(numbers, token) <= beam, number(numbers, read(previous, token))
        new = lax.bitcast_convert_type(lax.select(kept, count, before), jnp.float32)
        moved = (put(column, read(column, token), count) for column in columns)
        return *moved, put(previous, before, count), put(numbers, new, token), count + unsigned(kept)

    def move_link(place: Count, columns: tuple[Array, ...]) -> tuple[Array, ...]:
        link = at(trellis.spare_tokens, trellis.links - 1 - place)
        source, target, arc, score = (read(column, link) for column in columns)
        fields = number(numbers, source), number(numbers, target), arc, score
        return tuple(put(column, field, place) for column, field in zip(columns, fields, strict=True))

    numbers = put(trellis.spare_scores, jnp.float32(0), NONE)
    start = trellis.node, trellis.arrival, trellis.emission, trellis.previous, numbers, unsigned(START)
    node, arrival, emission, previous, numbers, tokens = _each(START, trellis.tokens, move_token, start)
    links = trellis.source, trellis.target, trellis.arc, trellis.score
    source, target, arc, score = _each(0, trellis.links, move_link, links)
    trellis = trellis._replace(
        tokens=tokens, node=node, arrival=arrival, emission=emission, previous=previous
    )
    trellis = trellis._replace(source=source, target=target, arc=arc, score=score, spare_scores=numbers)
    return trellis._replace(heads=put(trellis.heads, number(numbers, head), 0))


def _each(first: Any, end: Any, body: Callable[[Count, Any], Any], carry: Any) -> Any:
    return lax.fori_loop(unsigned(first), unsigned(end), body, carry)


def _each_listed(trellis: Trellis, head: Count, body: Callable[[Count, Any], Any], carry: Any) -> Any:
    def step(state: tuple[Count, Any]) -> tuple[Count, Any]:
        return at(trellis.previous, state[0]), body(*state)

    return lax.while_loop(lambda state: state[0] != NONE, step, (head, carry))[1]
