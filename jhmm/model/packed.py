"""Mixtures in the form that a batch is scored with, and the plain way to score it and sum over it."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jhmm.model.mixtures import PRECISION, Mixtures, expand, segment_logsumexp

FRAMES = 64  # that a CPU scores at once. Batches have a multiple of this.
Frames = Float[Array, "utterance frame dim"]
Scores = Float[Array, "utterance frame pdf"]
Columns = Int[Array, "utterance column"] | None  # rising pdfs, padded with the number of pdfs
Sums = list[Float[Array, "gaussian term"]]  # for each side: the numerator, and perhaps the denominator


class Packed(eqx.Module):
    """Making one is all the work that grows with the model and not with the batch.

    A backend's subclass computes the same `scores` and `add` in its own way.
    """

    coefficients: Float[Array, "gaussian term"]
    centre: Float[Array, " dim"]
    pdf: Int[Array, " gaussian"]
    order: Int[Array, " gaussian"]  # the Gaussians, pdf after pdf
    bounds: Int[Array, " pdf+1"]  # where each pdf begins in that order

    @classmethod
    def of(cls, mixtures: Mixtures, **settings: Any) -> Self:
        """`settings` are the fields that a subclass adds."""
        return cls(*_arrays(mixtures), **settings)

    @property
    def num_pdfs(self) -> int:
        return len(self.bounds) - 1

    def scores(
        self,
        frames: Frames,
        length: Int[Array, " utterance"],
        wanted: Bool[Array, "utterance *block pdf"],
        columns: Columns = None,
    ) -> Scores:
        """Log-likelihoods of the wanted pdfs. Other entries, and padding, are finite but may be meaningless.

        What is wanted may change with each piece of a lattice's schedule.
        With `columns`, the pdf axis has only each utterance's own pdfs, here and in `add`.
        A subclass need only be differentiable once, in reverse mode, in the coefficients.
        """
        terms = expand(frames.reshape(-1, frames.shape[2]), self.centre)
        joint = jnp.matmul(self.coefficients, terms.T, precision=PRECISION)
        scores = segment_logsumexp(joint, self.pdf, self.num_pdfs).T.reshape(*frames.shape[:2], -1)
        return scores if columns is None else jnp.take_along_axis(scores, columns[:, None], 2, mode="clip")

    def add(
        self, sums: Sums, frames: Frames, scores: Scores, weights: list[Scores], columns: Columns = None
    ) -> Sums:
        """Add `Mixtures.expand(frames)`, sharing each pdf's weight among its Gaussians by their posteriors.

        That is the gradient of the weighted scores by the coefficients, in which a log-density is linear.
        """

        def scores_of(coefficients: Array) -> Scores:
            packed = Packed(coefficients, self.centre, self.pdf, self.order, self.bounds)
            return packed.scores(frames, jnp.zeros(len(frames), int), jnp.ones((), bool), columns)

        _, pull_back = jax.vjp(scores_of, self.coefficients)
        return [old + pull_back(side)[0] for old, side in zip(sums, weights, strict=True)]


@jax.jit
def _arrays(mixtures: Mixtures) -> tuple[Array, Array, Array, Array, Array]:
    order = jnp.argsort(mixtures.pdf).astype(jnp.int32)
    bounds = jnp.searchsorted(mixtures.pdf[order], jnp.arange(mixtures.num_pdfs + 1, dtype=jnp.int32))
    return mixtures.coefficients(), mixtures.centre, mixtures.pdf, order, bounds.astype(jnp.int32)


def column_pdfs(packed: Packed, utterances: int, columns: Columns) -> Int[Array, "utterance column"]:
    every = jnp.arange(packed.num_pdfs, dtype=jnp.int32)
    return jnp.broadcast_to(every, (utterances, len(every))) if columns is None else columns
