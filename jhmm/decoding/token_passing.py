"""Token passing over a large graph (Young, Russell and Thornton), in kernels for a CPU.

Each turn of a loop costs a store for every array that it uses, and a wrong guess at a branch costs more. So
the loops are few, flat and nearly without branches: every result is written, and a failure overwritten.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar, UInt

from jhmm.backends.cpu.kernels import after, at, larger, native_loop, put, read, unsigned
from jhmm.backends.cpu.on_demand import OnDemand
from jhmm.decoding.beam_scores import Gaussians, GivenScores, block_scorer
from jhmm.decoding.graphs.beam_graphs import KIND, LANGUAGE, TARGET, WAY
from jhmm.decoding.trellis import NEVER, NONE, Count, Trellis, as_bits, as_float, each

BINS = 256  # of the histogram that finds the best `max_active` tokens
MARGIN = 1 / 32  # of the beam. Arcs may lead so far below the tokens that were kept.
# A hub is a word's end or a wide branch of a tree, beyond which a path pays more and has many ways to go.
HUB_SHARE = 0.8  # of the beam applies there.
STRIDE = 40_503  # from one slot to the next that is tried. It is odd, so all are.
Arcs = UInt[Array, "arc 4"]  # as in `BeamGraph`


class Settings(NamedTuple):
    lm_weight: Scalar
    weights: Float[Array, " way"]
    beam: Scalar  # in nats
    max_active: Count


@jax.jit(donate_argnums=0)
def advance(
    trellis: Trellis,
    arcs: Arcs,
    settings: Settings,
    gaussians: Gaussians | None,
    rows: Float[Array, "frame column"],
    length: Count,
    remaining: Count,
) -> tuple[Trellis, Count]:
    """Take up to `length` frames, of so many `remaining`, and say how many. It stops when crowded.

    The rows are features for the Gaussians to score, or without those the scores of every pdf.
    """
    scorer = block_scorer(gaussians, rows, length)
    bonus = settings.weights.max()

    def step(carry: tuple[Count, Trellis, Array]) -> tuple[Count, Trellis, Array]:
        frame, trellis, scores = carry
        trellis, scores, count, peak = _emit(trellis, scorer, scores, frame)
        # The end may be far behind the best token, so on the last frame only the beam applies.
        most = lax.select(frame + 1 < remaining, settings.max_active, count)
        trellis, count, least = _select(trellis, count, peak, settings.beam, most)
        least -= MARGIN * settings.beam
        at_hubs = lax.select(frame + 1 < remaining, HUB_SHARE * least, NEVER)
        return frame + 1, _cross(trellis, arcs, settings, count, least, at_hubs, bonus), scores

    def going(carry: tuple[Count, Trellis, Array]) -> Array:
        return (carry[0] < length) & (carry[1].links < trellis.crowded)

    start = unsigned(0), trellis, scorer.unknown
    taken, trellis, _ = native_loop(length > 0, lambda _, carry: lax.while_loop(going, step, carry), start)
    return trellis, taken


def _emit(
    trellis: Trellis, scorer: OnDemand | GivenScores, scores: Array, frame: Count
) -> tuple[Trellis, Array, Count, Scalar]:
    """Score the new states, and queue them. Also how many they are, and the best score."""

    def one(token: Count, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        emission, tokens, values, scores, count, peak = carry
        pdf = read(emission, token)
        missing = read(scores, frame, pdf) == -np.inf
        scores = lax.cond(missing, scorer.fill, lambda scores, *_: scores, scores, frame, pdf)
        score = (at(scorer.scales, pdf) * read(scores, frame, pdf)).astype(jnp.float32)
        value = at(trellis.arrival, token) + score
        queued = put(tokens, token, count), put(values, value, count)
        return put(emission, as_bits(score), token), *queued, scores, count + 1, larger(value, peak)

    head = read(trellis.heads, 0)
    start = trellis.emission, trellis.queued_token, trellis.queued_score, scores, unsigned(0), NEVER
    emission, tokens, values, scores, count, peak = trellis.each_listed(head, one, start)
    trellis = trellis._replace(emission=emission, queued_token=tokens, queued_score=values, emitted=head)
    return trellis, scores, count, peak


def _select(
    trellis: Trellis, count: Count, peak: Scalar, beam: Scalar, most: Count
) -> tuple[Trellis, Count, Scalar]:
    """Keep the queued tokens that are within the beam and among the `most` best, with `peak` taken out.

    Also how many those are, and the least score that is kept.
    """

    def tally(place: Count, bins: Array) -> Array:
        depth = (peak - at(trellis.queued_score, place)) * (BINS / beam)
        number = as_bits(lax.select(depth < BINS, depth, np.float32(BINS)) + 2.0**23) & 0xFFFF  # rounded
        return put(bins, read(bins, number) + 1, number)

    def deepen(number: Count, carry: tuple[Count, Scalar]) -> tuple[Count, Scalar]:
        total = carry[0] + at(bins, number)
        return total, carry[1] + ((total <= most) | (number == 0)).astype(jnp.float32)

    bins = each(0, lax.select(count > most, count, NONE), tally, jnp.zeros(BINS + 1, jnp.uint32))
    least = -beam / BINS * each(0, BINS, deepen, (unsigned(0), np.float32(-0.5)))[1]

    def keep(place: Count, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        tokens, values, arcs, kept = carry
        token, value = read(tokens, place), read(values, place) - peak
        arcs = put(arcs, at(trellis.node, token), kept)
        return put(tokens, token, kept), put(values, value, kept), arcs, kept + unsigned(value >= least)

    *queue, count = each(0, count, keep, (*trellis.queue, after(NONE, least)))
    return trellis.with_queue(*queue), count, least


def _cross(
    trellis: Trellis,
    arcs: Arcs,
    settings: Settings,
    count: Count,
    least: Scalar,
    at_hubs: Scalar,
    bonus: Scalar,
) -> Trellis:
    """From the queued states, level by level, to those of the next frame. No way adds more than `bonus`."""
    first = trellis.tokens

    def level(number: Count, carry: tuple[Trellis, Count]) -> tuple[Trellis, Count]:
        trellis, count = carry
        trellis = _arrive(_leave(trellis, arcs, settings, count, least, bonus), trellis.links, first)

        def enqueue(token: Count, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            *queue, count = carry
            fields = token, at(trellis.arrival, token), at(trellis.node, token)
            return *(
                put(column, field, count) for column, field in zip(queue, fields, strict=True)
            ), count + unsigned(fields[1] >= at_hubs)

        head = read(trellis.heads, number + 1)
        *queue, count = trellis.each_listed(head, enqueue, (*trellis.queue, unsigned(0)))
        return trellis.with_queue(*queue), count

    heads = each(0, after(len(trellis.heads), count), lambda n, heads: put(heads, NONE, n), trellis.heads)
    return each(0, len(heads) - 1, level, (trellis._replace(heads=heads), count))[0]


def _leave(
    trellis: Trellis, arcs: Arcs, settings: Settings, count: Count, least: Scalar, bonus: Scalar
) -> Trellis:
    """Link the queued tokens along two arcs each. One with more arcs that may pass is queued again."""
    last = np.uint32(trellis.full)

    def one(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        place, end, link, queue, links = carry
        token, value, first = (read(column, place) for column in queue)
        for arc in (first, first + 1):
            way = at(arcs, arc, WAY)
            bound = value + settings.lm_weight * as_float(at(arcs, arc, LANGUAGE))
            score = bound + at(settings.weights, way >> 1)
            fields = token, arc, score, at(arcs, arc, TARGET), at(arcs, arc, KIND)
            links = [
                put(column, field, link % len(column)) for column, field in zip(links, fields, strict=True)
            ]
            link += unsigned(score >= least)
        more = (way & 1 == 0) & (bound + bonus >= least)
        queue = [
            put(column, field, end) for column, field in zip(queue, (token, value, first + 2), strict=True)
        ]
        return place + 1, end + unsigned(more), link, queue, links

    def going(carry: tuple[Any, ...]) -> Array:
        return (carry[0] < carry[1]) & (jnp.maximum(carry[1], carry[2]) < last)

    # Most of the time would go to waiting for arcs. A short loop has the memory fetch many of them at once.
    fetched = each(0, count, lambda place, bits: bits | at(arcs, read(trellis.queued_arc, place), WAY), NONE)
    start = (
        after(NONE, fetched),
        count,
        trellis.links,
        list(trellis.queue),
        [trellis.source, trellis.arc, trellis.score, trellis.target, trellis.kind],
    )
    place, end, links, queue, (source, arc, score, target, kind) = lax.while_loop(going, one, start)
    links = lax.select(place < end, last, links)
    return trellis.with_queue(*queue)._replace(
        source=source, arc=arc, score=score, target=target, kind=kind, links=links
    )


def _arrive(trellis: Trellis, first_link: Count, first_token: Count) -> Trellis:
    """Give each new link the token of its node, which is made if there is none since `first_token`."""
    slots = len(trellis.slots)

    def one(link: Count, trellis: Trellis) -> Trellis:
        node, kind, fresh = read(trellis.target, link), at(trellis.kind, link % slots), trellis.tokens

        def in_use(token: Count) -> Array:
            return _negative((token - fresh) & ~(token - first_token))

        def clashes(probe: Count) -> Array:
            held = at(trellis.slots, probe % slots)
            taken = in_use(held)
            return (at(trellis.node, held & taken) ^ node) & taken != 0

        slot = lax.while_loop(clashes, lambda probe: probe + STRIDE, (node >> 1) % slots) % slots
        held = read(trellis.slots, slot)
        known = in_use(held)
        token, level, score = _either(known, held, fresh), ~kind & _negative(kind), at(trellis.score, link)
        best = larger(score, as_float(_either(known, as_bits(read(trellis.arrival, token)), as_bits(score))))
        head = read(trellis.heads, level)
        return trellis._replace(
            tokens=fresh + 1 + known,
            node=put(trellis.node, node, token),
            arrival=put(trellis.arrival, best, token),
            emission=put(trellis.emission, kind, fresh),
            previous=put(trellis.previous, head, fresh),
            heads=put(trellis.heads, _either(known, head, fresh), level),
            target=put(trellis.target, token, link),
            slots=put(trellis.slots, token, slot),
        )

    # Each link may need a slot, and some must stay free.
    room = (trellis.links < trellis.full) & (
        trellis.tokens - first_token + trellis.links - first_link < slots
    )
    trellis = each(first_link, lax.select(room, trellis.links, NONE), one, trellis)
    return trellis._replace(links=lax.select(room, trellis.links, np.uint32(trellis.full)))


def _negative(bits: Array) -> Array:
    """All ones, which is -1, if the top bit is set, and otherwise 0. LLVM would make a `select` a branch."""
    return lax.shift_right_arithmetic(bits, np.uint32(31))


def _either(mask: Array, chosen: Array, other: Array) -> Array:
    return other ^ ((chosen ^ other) & mask)
