"""The best path through a stretch of transcript, read as words, units, pauses and garbage."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jhmm.graphs.bands import Band, Kind
from jhmm.graphs.graph import Graph
from jhmm.inference.layouts import Path
from jhmm.inference.viterbi import best_path
from jhmm.language.lexicon import Lexicon
from jhmm.model.acoustic import AcousticModel

STEADY = 150  # frames: longer than any sound of speech
STEADY_BONUS = 2.0  # nats on each frame, to outweigh what garbage costs

# A path in short: a row for each unit, and for each stretch of garbage. `unit` is -1 if none begins there.
ROW = np.dtype(
    [("start", int), ("position", np.int32), ("kind", np.int8), ("unit", np.int32), ("margin", float)]
)


class Trace(NamedTuple):
    score: Scalar
    states: Int[Array, " frame"]
    pdfs: Int[Array, " frame"]  # -1 for garbage
    units: Int[Array, " frame"]  # the unit that begins on the frame, or -1
    margins: Float[Array, " frame"]  # by how much the path's state scores the frame better than garbage does
    steps: Float[Array, " frame"]  # what the frame, and the arcs before it, add to the score


def silent_pdfs(model: AcousticModel, lexicon: Lexicon) -> np.ndarray:
    pdfs = [] if lexicon.silence is None else model.tying.pdfs(model.units.index(lexicon.silence))
    silent = np.isin(np.arange(model.mixtures.num_pdfs), pdfs)
    if pdfs and (trees := model.tying.trees):  # An imported silence may have contexts.
        silent |= np.asarray(trees.owners)[:, 0] == model.units.index(lexicon.silence or "")
    return silent


@jax.jit
def scores_with_garbage(
    scores: Float[Array, "utterance frame pdf"],
    silent: Bool[Array, " pdf"],
    length: Int[Array, " utterance"],
) -> Float[Array, "utterance frame pdf+1"]:
    """Garbage is an even mixture of all pdfs. The right state beats it on average, and a wrong one does not.

    It scores a pause as well as silence does, or the pauses in other speech would pay for false matches.
    And it beats any state on a steady noise, which the state would otherwise take for one endless phone.
    """
    mixed = jax.nn.logsumexp(scores, 2, b=1 / len(silent))
    garbage = jnp.maximum(mixed, jnp.where(silent[None, None], scores, -jnp.inf).max(2))
    held = (
        jax.vmap(_held_too_long)(scores - garbage[..., None], length) & (~silent & silent.any())[None, None]
    )
    garbage = jnp.maximum(garbage, jnp.where(held, scores + STEADY_BONUS, -jnp.inf).max(2))
    return jnp.concatenate([scores, garbage[..., None]], 2)


def _held_too_long(margins: Float[Array, "frame pdf"], length: Array) -> Bool[Array, "frame pdf"]:
    """Whether a frame lies in a stretch of `STEADY` frames on which the pdf alone beats garbage."""

    def sums(values: Array) -> Array:  # of each frame and those before it in a stretch
        total = jax.lax.associative_scan(jnp.add, values)
        return total - jnp.pad(total, ((STEADY, 0), (0, 0)))[: len(total)]

    time = jnp.arange(len(margins), dtype=length.dtype)[:, None]
    ends = (sums(margins.clip(-100)) > 0) & (time >= STEADY - 1) & (time < length)
    return sums(ends[::-1].astype(jnp.int32))[::-1] > 0


def trace(model: AcousticModel, graph: Graph, scores: Float[Array, "frame pdf+1"], length: Array) -> Trace:
    return trace_of(best_path(graph, scores, length), model, graph, scores, scores[:, -1], length)


def trace_of(
    path: Path, model: AcousticModel, graph: Graph, scores: Array, garbage: Array, length: Array
) -> Trace:
    arcs, emissions = path.arcs[:-1], jnp.take_along_axis(scores, path.pdfs[:, None], 1)[:, 0]
    entries = jnp.where(arcs >= 0, graph.enters[arcs], -1).max(1)  # At most one arc enters a unit.
    weights = jnp.where(path.arcs >= 0, graph.weight.astype(emissions.dtype)[path.arcs], 0).sum(1)
    return Trace(
        path.score,
        path.states,
        jnp.where(path.pdfs < model.mixtures.num_pdfs, path.pdfs, -1),
        jnp.where(entries >= 0, model.transitions.unit[entries], -1),
        emissions - garbage,
        (emissions + weights[:-1]).at[length - 1].add(weights[-1]),
    )


def without_steady(found: Trace, silent: Bool[np.ndarray, " pdf"]) -> Trace:
    """With the margins that `scores_with_garbage` leaves a path where it holds one pdf too long."""
    pdfs, margins = np.asarray(found.pdfs), np.asarray(found.margins)
    first = np.flatnonzero(np.diff(pdfs, prepend=-2))
    sizes, spoken = np.diff(first, append=len(pdfs)), np.append(~silent & silent.any(), False)[pdfs[first]]
    steady = (sizes >= STEADY) & spoken & (np.add.reduceat(margins, first) > 0)
    fields: Any = {"margins": np.where(np.repeat(steady, sizes), -STEADY_BONUS, margins)}
    return found._replace(**fields)


def rows_of(band: Band, found: Trace, frames: int, start: int = 0) -> np.ndarray:
    """The first `frames` frames of a path that begins on frame `start`."""
    states, units = np.asarray(found.states)[:frames], np.asarray(found.units)[:frames]
    kind, position = band.kind[states], band.position[states]
    moved = (np.diff(position, prepend=-1) != 0) & (kind != Kind.FILLER)
    first = np.flatnonzero((units >= 0) | (np.diff(kind, prepend=-1) != 0) | moved)
    margins = np.add.reduceat(np.asarray(found.margins, float)[:frames], first)
    return np.rec.fromarrays([start + first, position[first], kind[first], units[first], margins], ROW)
