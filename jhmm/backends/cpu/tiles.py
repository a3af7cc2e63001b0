"""Scores and weighted sums, computed only where they are needed, in kernels for a CPU.

A tile is one pdf's Gaussians on some frames, whose terms stay in the cache. Trip counts follow the data, so
padding, spare Gaussians, pdfs outside a transcript and pdfs without weight cost nothing. XLA's own product of
matrices would be a little faster on one core, but it hands each small product to threads that are all busy.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jhmm import loops
from jhmm.backends.cpu.kernels import apart, at, larger, log_of_sum, native_loop, put, share, times, unsigned
from jhmm.graphs.schedule import PIECE
from jhmm.model.mixtures import Mixtures
from jhmm.model.packed import FRAMES, Columns, Frames, Packed, Scores, Sums, column_pdfs

SUMMED = 16  # frames that are added up at once
VECTOR = 8  # Terms are padded to a multiple of this.
NEGLIGIBLE = 0.6  # Weights below this power of the precision, beside an utterance's largest, are left out.
Terms = Float[Array, "*utterance frame padded_term"]
Weights = list[Scores]


class Tiled(Packed):
    """With the coefficients once more, pdf after pdf."""

    rows: Float[Array, "gaussian padded_term"]

    @classmethod
    def of(cls, mixtures: Mixtures, **settings: Any) -> Self:
        return cls.of_packed(Packed.of(mixtures, **settings))

    @classmethod
    def of_packed(cls, plain: Packed) -> Self:
        return cls(plain.coefficients, plain.centre, plain.pdf, plain.order, plain.bounds, _in_order(plain))

    def scores(self, frames: Frames, length: Array, wanted: Array, columns: Columns = None) -> Scores:
        fixed = lax.stop_gradient((self, frames, length, wanted, columns))
        return _scores(*loops.varying((self.coefficients, *fixed)))

    def add(
        self, sums: Sums, frames: Frames, scores: Scores, weights: Weights, columns: Columns = None
    ) -> Sums:
        terms, pdfs = self.terms(frames), column_pdfs(self, len(frames), columns)
        return [
            self.add_terms(*loops.varying((side, terms, scores, weight, pdfs)))
            for side, weight in zip(sums, weights, strict=True)
        ]

    def terms(self, frames: Float[Array, "*utterance frame dim"]) -> Terms:
        """`expand`, padded with more ones."""
        centred, corner = frames - jnp.broadcast_to(self.centre, frames.shape), [0] * (frames.ndim - 1)
        # Without the barrier, XLA would make this a `pad`, which takes five times as long.
        empty = lax.optimization_barrier(jnp.ones((*frames.shape[:-1], self.rows.shape[1]), centred.dtype))
        return put(put(empty, centred), centred**2, *corner, frames.shape[-1])

    def mixture(self, pdf: Array, terms: Terms) -> Float[Array, " frame"]:
        """One pdf's scores. For use in a `native_loop`."""

        def add(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (peak, total), joint = carry, self._joint(place, terms)
            ratio = share(-lax.abs(joint - peak))
            return larger(joint, peak), lax.select(joint > peak, total * ratio + 1, total + ratio)

        empty = jnp.full(len(terms), jnp.finfo(terms.dtype).min), jnp.zeros(len(terms), terms.dtype)
        peak, total = loops.fori_loop(*self._places(pdf), add, empty)
        return apart(lambda peak, total: peak + log_of_sum(total), peak, total)

    def add_terms(
        self, sums: Float[Array, "gaussian term"], terms: Terms, scores: Scores, weights: Scores, pdfs: Array
    ) -> Float[Array, "gaussian term"]:
        """One side of `add`. `pdfs` has each utterance's, column by column."""
        sizes = jnp.abs(_blocks(weights, SUMMED)).max(1).reshape(len(weights), -1, weights.shape[2])
        wanted = sizes > sizes.max((1, 2), keepdims=True) * jnp.finfo(sizes.dtype).eps ** NEGLIGIBLE
        terms, scores, weights = (_blocks(array, SUMMED) for array in (terms, scores, weights))

        def add_column(sums: Array, block: Array, column: Array, pdf: Array, terms: Terms) -> Array:
            corner, size = (block, unsigned(0), column), (1, SUMMED, 1)
            score, weight = (lax.dynamic_slice(part, corner, size).ravel() for part in (scores, weights))

            def add(place: Array, sums: Array) -> Array:
                shares, gaussian = (
                    apart(_shares, self._joint(place, terms), score, weight),
                    at(self.order, place),
                )
                return put(sums, at(sums, gaussian) + times(shares, terms)[: sums.shape[1]], gaussian)

            return loops.fori_loop(*self._places(pdf), add, sums)

        return _each_tile(add_column, sums, wanted, terms, pdfs)

    def _places(self, pdf: Array) -> tuple[Array, Array]:
        return unsigned(at(self.bounds, pdf)), unsigned(at(self.bounds, pdf + 1))

    def _joint(self, place: Array, terms: Terms) -> Float[Array, " frame"]:
        return times(terms, at(self.rows, place).astype(terms.dtype))


@jax.jit
def _in_order(packed: Packed) -> Array:
    rows = lax.stop_gradient(packed.coefficients)[packed.order]
    return jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % VECTOR)))


def _shares(joint: Array, scores: Array, weights: Array) -> Array:
    """The cap keeps meaningless scores, which have no weight, from making inf * 0."""
    return weights * share(-larger(scores - joint, jnp.zeros_like(joint)))


@jax.custom_vjp
def _scores(
    coefficients: Array, packed: Tiled, frames: Array, length: Array, wanted: Array, columns: Columns
) -> Array:
    size = PIECE if wanted.ndim > 2 else FRAMES
    terms, pdfs = _blocks(packed.terms(frames), size), column_pdfs(packed, len(frames), columns)
    real = size * jnp.arange(len(terms) // len(frames), dtype=length.dtype)[None] < length[:, None]
    wanted = wanted.reshape(len(frames), -1, wanted.shape[-1]) & real[..., None]

    def score(scores: Array, block: Array, column: Array, pdf: Array, terms: Terms) -> Array:
        return put(scores, packed.mixture(pdf, terms)[:, None], block, 0, column)

    scores = _each_tile(score, jnp.zeros((len(terms), size, pdfs.shape[1]), terms.dtype), wanted, terms, pdfs)
    return scores.reshape(len(frames), -1, pdfs.shape[1])[:, : frames.shape[1]]


def _scores_forward(coefficients: Array, packed: Tiled, frames: Array, *rest: Any) -> tuple[Array, Any]:
    scores = _scores(coefficients, packed, frames, *rest)
    return scores, (packed, frames, scores, rest[-1])


def _scores_backward(saved: tuple[Tiled, Array, Array, Columns], cotangent: Array) -> tuple[Any, ...]:
    """The gradient of the coefficients is the statistics."""
    packed, frames, scores, columns = saved
    nothing = [jnp.zeros_like(packed.coefficients, cotangent.dtype)]
    return *packed.add(nothing, frames, scores, [cotangent], columns), None, None, None, None, None


_scores.defvjp(_scores_forward, _scores_backward)


def _each_tile(
    work: Any, result: Array, wanted: Bool[Array, "utterance block column"], terms: Terms, pdfs: Array
) -> Array:
    """`work(result, block, column, pdf, terms)` where it is wanted. Blocks count through the whole batch."""
    each, wanted = wanted.shape[1], wanted.reshape(-1, wanted.shape[2])
    counts = jnp.where(wanted.any(1), unsigned(wanted.shape[1]), 0)

    def in_block(block: Array, result: Array) -> Array:
        block_terms = at(terms, block)

        def run(result: Array, column: Array) -> Array:
            return work(result, block, column, at(pdfs, block // each, column), block_terms)

        def perhaps(column: Array, result: Array) -> Array:
            return lax.cond(at(wanted, block, column), run, lambda result, _: result, result, column)

        return loops.fori_loop(unsigned(0), at(counts, block), perhaps, result)

    return native_loop(len(wanted), in_block, result)


def _blocks(values: Float[Array, "utterance frame item"], size: int) -> Float[Array, "block frame item"]:
    padded = jnp.pad(values, ((0, 0), (0, -values.shape[1] % size), (0, 0)))
    return padded.reshape(-1, size, values.shape[2])
