"""The recursions within a beam. A frame costs what the states in the beam do, and only those are scored.

A state is dropped if what arrives there is more than the beam below the best state of the frame before.

That may drop the right path, above all where speech strays from its transcript. The paths that win then tend
to trail other states for a long while. Such a search is made again with a wider beam, and at last with none.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar, ScalarLike

from jhmm import loops
from jhmm.backends.cpu.kernels import apart, at, larger, native_loop, put, read, unsigned
from jhmm.backends.cpu.tokens import Front, Links, log_add
from jhmm.graphs.graph import Graph
from jhmm.inference.layouts import Occupancy, Path

WIDENING = 4
TRAILING = 0.1  # of the beam: a path so far behind the best state trails
PATIENCE, MEMORY = 12, 128  # frames. Paths may trail on the first so many among the second.
FEWEST_STATES, MOST_ARCS = 32, 6  # Smaller graphs, and those with more arcs for each state, gain nothing.
Scores = Float[Array, "frame pdf"]


class Scorer(Protocol):
    unknown: Scores  # all -inf
    scales: Float[Array, " pdf"]  # what paths multiply the scores by

    def fill(self, scores: Scores, frame: Array, pdf: Array, /) -> Scores:
        """With this score known, and perhaps others."""


def suits(graph: Graph) -> bool:
    """Whether these recursions are the faster ones. For a graph without arc tables they are the only ones."""
    states, arcs = graph.num_states, graph.source.shape[-1]
    worthwhile = states >= FEWEST_STATES and arcs <= MOST_ARCS * states
    return (worthwhile or not graph.forward.layers) and not graph.schedule


def occupancy(scorer: Scorer, graph: Graph, length: Array, beam: ScalarLike) -> tuple[Occupancy, Scores]:
    """Also the scores that were asked for. The others are -inf."""
    used = Occupancy(
        scorer.unknown[0, 0], jnp.zeros_like(scorer.unknown), graph.weight.astype(scorer.unknown.dtype)
    )
    return _search(scorer, graph, length, beam, TRAILING, log_add, _flow_back, used)


def path(
    scorer: Scorer, graph: Graph, length: Array, beam: ScalarLike, trailing: float = TRAILING
) -> tuple[Path, Scores]:
    """Likewise. A path trails if it is this share of the beam behind."""
    arcs = jnp.zeros((len(scorer.unknown) + 1, max(len(graph.forward.layers), 1)), jnp.int32)
    template = Path(scorer.unknown[0, 0], arcs[1:, 0], arcs[1:, 0], arcs)
    return _search(scorer, graph, length, beam, trailing, larger, _trace, template)


class _Trellis(NamedTuple):
    scales: Float[Array, " pdf"]
    leaving: Float[Array, " gap*node"]  # -inf outside the beam
    peaks: Float[Array, " gap+1"]  # of what left in the gap before, which is taken out of this one
    scores: Scores
    ending: Scalar  # what arrives at node 0 in the last gap
    length: Array
    doubtful: Scalar  # how far behind the best state a path trails

    @property
    def total(self) -> Scalar:
        return (self.ending - self.peaks[self.length + 1]) + self.peaks.sum()

    @property
    def gaps(self) -> Array:
        """How many there are to go back over."""
        return jnp.where(self.ending > -jnp.inf, self.length + 1, 0)

    def along(self, links: Links, gap: Array, arc: Array) -> Array:
        """What an arc brings to its target. The links must be those that go back."""
        return at(self.leaving, gap * links.nodes + at(links.far, arc)) + at(links.weight, arc)

    def arriving(self, links: Links, gap: Array, node: Array) -> tuple[Array, Array]:
        """What arrived at a node on a path, and whether it trails."""
        emits, pdf, peak = links.emits(node), at(links.pdf, node), at(self.peaks, gap + 1)
        value = at(self.leaving, (gap + unsigned(emits)) * links.nodes + node)
        behind = at(self.scales, pdf) * at(self.scores, gap, pdf) - value
        value = lax.select(emits, peak - behind, lax.select(node > 0, value, self.ending))
        return value, emits & (behind > self.doubtful)


class _Doubt(NamedTuple):
    """On how many frames paths have trailed: of late, and at most."""

    lately: Scalar
    most: Scalar

    def after(self, trailing: Array) -> "_Doubt":
        lately = (1 - 1 / MEMORY) * self.lately + trailing.astype(self.lately.dtype)
        return _Doubt(lately, larger(lately, self.most))


def _search(
    scorer: Scorer,
    graph: Graph,
    length: Array,
    beam: ScalarLike,
    trailing: float,
    combine: Callable[..., Array],
    go_back: Callable[[Links, _Trellis], tuple[Any, _Doubt]],
    template: Any,
) -> tuple[Any, Scores]:
    """`template` has the shapes of what `go_back` finds."""
    out, into = (Links(graph, scorer.unknown.dtype, back=back) for back in (False, True))
    beams = jnp.array([beam, WIDENING * beam, np.inf], scorer.unknown.dtype)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, _, scores = carry
        trellis = _forward(scorer, scores, out, unsigned(length), at(beams, number), trailing, combine)
        found, doubt = go_back(into, trellis)
        sure = (trellis.ending > -jnp.inf) & (doubt.most <= PATIENCE)
        return jnp.where(sure, len(beams), number + 1), found, trellis.scores

    return loops.while_loop(
        lambda carry: carry[0] < len(beams), attempt, (unsigned(0), template, scorer.unknown)
    )[1:]


def _forward(
    scorer: Scorer,
    scores: Scores,
    links: Links,
    length: Array,
    beam: Array,
    trailing: float,
    combine: Callable[..., Array],
) -> _Trellis:
    never, gaps = np.array(-np.inf, scores.dtype), len(scores) + 1

    def cross(gap: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        front, leaving, peaks, scores = carry
        row, offset, frame = gap * links.nodes, read(peaks, gap), jnp.maximum(gap, 1) - 1

        def leave(node: Array, value: Array, front: Front, carry: tuple[Array, ...]) -> tuple[Front, Any]:
            (peak, leaving, scores), pdf, hub = carry, at(links.pdf, node), node >= links.states
            kept, emits = value > lax.select(hub, never, offset - beam), links.emits(node)
            missing = kept & emits & (read(scores, frame, pdf) == never)
            scores = lax.cond(missing, scorer.fill, lambda scores, *_: scores, scores, frame, pdf)
            emitted = (value - offset) + at(scorer.scales, pdf) * read(scores, frame, pdf)
            value = lax.select(kept, lax.select(emits, emitted, value), never)

            def follow(arc: Array, front: Front) -> Front:
                term = value + at(links.weight, arc)
                return front.reach(links, gap, at(links.far, arc), lambda old: combine(old, term), never)

            carry = larger(value, peak), put(leaving, value, row + node), scores
            return links.over(node, value > never, follow, front), carry

        front, (peak, leaving, scores) = front.visit(links, gap, leave, (never, leaving, scores), never)
        return front, leaving, put(peaks, jnp.where(peak > never, peak, 0), gap + 1), scores

    start = (
        Front.at_node_0(links, 0, never),
        jnp.full(gaps * links.nodes, never),
        jnp.zeros(gaps + 1, scores.dtype),
    )
    front, *rest = native_loop(length + 1, cross, (*start, scores))
    return _Trellis._make(
        [scorer.scales, *rest, at(front.values, front.filling(links, length)), length, trailing * beam]
    )


def _flow_back(links: Links, trellis: _Trellis) -> tuple[Occupancy, _Doubt]:
    """Posteriors flow back along the arcs, until they are too small to survive rounding."""
    dtype = trellis.scores.dtype
    zero, one, least = np.array([0, 1, jnp.finfo(dtype).eps / 64], dtype)

    def cross(step: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        front, doubt, mass, *sums = carry
        gap, scale = trellis.length - step, 1 / mass  # Dividing by the mass keeps rounding from building up.

        def enter(node: Array, amount: Array, front: Front, carry: tuple[Array, ...]) -> tuple[Front, Any]:
            (trailing, mass, pdfs, arcs), pdf = carry, at(links.pdf, node)
            arriving, trails = trellis.arriving(links, gap, node)

            def follow(arc: Array, carry: tuple[Front, Array]) -> tuple[Front, Array]:
                (front, arcs), source = carry, at(links.far, arc)
                term = trellis.along(links, gap, arc)
                flow = apart(lambda amount, log: amount * lax.exp(log), amount, term - arriving)
                arcs = put(arcs, read(arcs, arc) + scale * flow, arc)
                return front.reach(links, step, source, flow.__add__, zero), arcs

            front, arcs = links.over(node, amount > least, follow, (front, arcs))
            posterior = lax.select(node < links.states, amount, zero)
            pdfs = put(pdfs, read(pdfs, gap, pdf) + lax.select(node > 0, scale * posterior, zero), gap, pdf)
            return front, (trailing + lax.select(trails, posterior, zero), mass + posterior, pdfs, arcs)

        front, (trailing, *carry) = front.visit(links, step, enter, (zero, zero, *sums), zero)
        return front, doubt.after(trailing), *carry

    front = Front.at_node_0(links, one, zero)
    start = front, _Doubt(zero, zero), one, jnp.zeros_like(trellis.scores), jnp.zeros_like(links.weight)
    _, doubt, _, pdfs, arcs = native_loop(trellis.gaps, cross, start)
    return Occupancy(trellis.total, pdfs, arcs), doubt


def _trace(links: Links, trellis: _Trellis) -> tuple[Path, _Doubt]:
    """No back-pointers are kept. The choice is made again at each node on the path."""
    frames, steps = len(trellis.scores), np.uint32(links.layers)
    zero, never = np.array([0, -np.inf], trellis.scores.dtype)

    def cross(step: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (state, arcs, states, doubt), gap = carry, trellis.length - step
        doubt = doubt.after(trellis.arriving(links, gap, state)[1])

        def better(arc: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            term = trellis.along(links, gap, arc)
            return larger(best[0], term), lax.select(best[0] > term, best[1], arc)

        def back(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            place, node, arcs = carry
            _, arc = links.over(node, np.True_, better, (never, unsigned(0)))
            arcs = put(arcs, arc.astype(arcs.dtype), jnp.where(step > 0, gap, frames), place - 1)
            return place - 1, at(links.far, arc), arcs

        def in_gap(carry: tuple[Array, Array, Array]) -> Array:
            return (carry[0] == steps) | ((carry[1] >= links.states) & (carry[0] > 0))

        _, state, arcs = loops.while_loop(in_gap, back, (steps, state, arcs))
        return state, arcs, put(states, state.astype(jnp.int32), gap), doubt

    empty = jnp.full((frames + 1, steps), -1, jnp.int32), jnp.full(frames + 1, -1, jnp.int32)
    _, arcs, states, doubt = native_loop(trellis.gaps, cross, (unsigned(0), *empty, _Doubt(zero, zero)))
    pdfs = jnp.where(states[1:] > 0, links.pdf.astype(jnp.int32)[states[1:]], -1)
    return Path(trellis.total, states[1:], pdfs, arcs), doubt
