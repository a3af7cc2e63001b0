"""Affine transforms, and the equations for their rows that fMLLR, MLLT and MLLR have in common."""

import operator
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from jhmm import loops
from jhmm.errors import require_finite, require_whole
from jhmm.model.mixtures import PRECISION

Form = Literal["full", "block", "diagonal"]
FORMS: tuple[Form, ...] = "full", "block", "diagonal"  # Each falls back to the next.
BLOCKS = 3  # cepstra, deltas and delta-deltas
FRAMES_PER_TERM, FEWEST_FRAMES = 20, 100  # A row needs both, or it learns its few frames.
LEAST_PIVOT = 1e-4  # the share of a term's square that the others must leave unexplained
MOST_DIMENSIONS = 10_000  # of a square matrix


class Affine(eqx.Module):
    """An affine transform of frames, `matrix @ x + offset`.

    Calling it maps frames `[frame, dim]` to `[frame, out]`. The estimators of LDA, MLLT and fMLLR return one.

    Attributes:
        matrix: `[out, dim]`.
        offset: `[out]`.

    Examples:
        >>> Affine(2 * np.eye(2), np.ones(2))(np.array([[1.0, 3.0]])).tolist()
        [[3.0, 7.0]]
    """

    matrix: Float[Array, "out dim"]
    offset: Float[Array, " out"]

    @classmethod
    def identity(cls, dim: int) -> "Affine":
        """The transform that leaves frames of `dim` features as they are."""
        require_whole("dim", dim, 1, MOST_DIMENSIONS)
        return cls(jnp.eye(dim, dtype=float), jnp.zeros(dim, float))

    def __call__(self, frames: Float[Array, "frame dim"]) -> Float[Array, "frame out"]:
        require_finite("frames", frames)
        return jnp.matmul(frames, self.matrix.T, precision=PRECISION) + self.offset[None]

    def after(self, first: "Affine") -> "Affine":
        """The one transform that applies `first` and then this one."""
        return Affine(jnp.matmul(self.matrix, first.matrix, precision=PRECISION), self(first.offset[None])[0])

    @property
    def log_jacobian(self) -> Scalar:
        """The log of the absolute determinant of a square matrix, which a frame's log-likelihood gains."""
        return jnp.linalg.slogdet(self.matrix)[1]


class RowStatistics(eqx.Module):
    """Row i of a transform, with its offset last, adds `w @ linear[i] - w @ gram[i] @ w / 2` to the auxiliary
    function. Add those of several batches with `+`, or of devices with `psum`."""

    count: Scalar
    gram: Float[Array, "dim term term"]
    linear: Float[Array, "dim term"]

    @classmethod
    def of(
        cls,
        count: Scalar,
        points: Float[Array, "point dim"],
        precisions: Float[Array, "point dim"],
        pulls: Float[Array, "point dim"],
    ) -> "RowStatistics":
        terms = jnp.concatenate([points, jnp.ones_like(points[:, :1])], 1)
        # With the points last, the products of the terms are whole rows. Each pair is needed only once.
        # The barriers keep XLA from undoing that layout.
        (first, second), pair = np.triu_indices(terms.shape[1]), np.zeros((terms.shape[1],) * 2, np.int32)
        pair[first, second] = pair[second, first] = np.arange(len(first))
        rows = jax.lax.optimization_barrier(terms.T)
        products = jax.lax.optimization_barrier(rows[first] * rows[second])
        gram = jax.lax.optimization_barrier(jnp.matmul(products, precisions, precision=PRECISION)).T[:, pair]
        return cls(count, gram, jnp.matmul(pulls.T, terms, precision=PRECISION))

    def __add__(self, other: "RowStatistics") -> "RowStatistics":
        return jax.tree.map(operator.add, self, other)


def free_terms(form: Form, dim: int) -> Bool[np.ndarray, "dim term"]:
    """Which entries of the matrix and the offset a form may change."""
    block = np.arange(dim) * {"full": 1, "block": BLOCKS, "diagonal": dim}[form] // dim
    return np.pad(block[:, None] == block[None], ((0, 0), (0, 1)), constant_values=True)


@jax.jit
def inverse_grams(
    gram: Float[Array, "dim term term"], free: Bool[Array, "dim term"]
) -> tuple[Float[Array, "dim term term"], Bool[Array, ""]]:
    """Each row's inverse among its free terms, and whether all exist. Scaling keeps float32 enough.

    This is Gauss-Jordan elimination, and not LAPACK. With speakers adapted side by side on a CPU, jaxlib's
    batched kernels deadlock on XLA's threads, and on a busy machine OpenBLAS takes a hundred times as long.
    """
    pairs, unit = free[:, :, None] & free[:, None, :], jnp.eye(gram.shape[1], dtype=gram.dtype)[None]
    scale = jax.lax.rsqrt(jnp.diagonal(gram, axis1=1, axis2=2))
    scales = scale[:, :, None] * scale[:, None, :]

    def eliminate(matrices: Array, term: Array) -> tuple[Array, Array]:
        pivot = matrices[:, term, term]
        row = matrices[:, term].at[:, term].set(1) / pivot[:, None]
        others = matrices.at[:, :, term].set(0) - matrices[:, :, term, None] * row[:, None]
        return others.at[:, term].set(row), pivot

    inverse, pivots = loops.scan(eliminate, jnp.where(pairs, gram * scales, unit), jnp.arange(gram.shape[1]))
    regular = (pivots > LEAST_PIVOT).all()
    return jnp.where(pairs & regular, inverse * scales, 0), regular


def supported_form(statistics: RowStatistics, most: Form) -> Form | None:
    """The richest form, up to `most`, for which the statistics are many enough and not singular."""
    for form in FORMS[FORMS.index(most) :]:
        free: Any = free_terms(form, len(statistics.linear))
        enough = float(statistics.count) >= max(FRAMES_PER_TERM * free.sum(1).max(), FEWEST_FRAMES)
        if enough and inverse_grams(statistics.gram, free)[1]:
            return form
    return None
