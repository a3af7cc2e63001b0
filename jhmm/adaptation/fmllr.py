"""Transforms of the features that raise the likelihood, with the Jacobian counted: fMLLR and MLLT.

Gales, "Maximum Likelihood Linear Transformations for HMM-Based Speech Recognition" and "Semi-Tied Covariance
Matrices for Hidden Markov Models". Both are solved a row at a time.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jhmm.adaptation.affine import Affine, Form, RowStatistics, free_terms, inverse_grams
from jhmm.adaptation.posteriors import GaussianPosteriors
from jhmm.errors import known, require_finite, require_frames, require_whole
from jhmm.model.mixtures import Mixtures

SWEEPS, MOST_SWEEPS = 40, 100_000


def fmllr_statistics(
    mixtures: Mixtures, frames: Float[Array, "frame dim"], posteriors: GaussianPosteriors
) -> RowStatistics:
    """Add up what `estimate_fmllr` needs from some frames of one speaker.

    Args:
        mixtures: the Gaussians that the transformed frames are to fit.
        frames: `[frame, dim]`, as they are before any transform.
        posteriors: from `gaussian_posteriors`.

    Returns:
        Statistics about the mixtures' centre. Those of several batches add with `+`, or with `psum`.

    Raises:
        JhmmError: if a frame is not finite, or is too large to square.
    """
    require_frames(frames)
    centre, (gaussians, weights) = mixtures.centre[None], posteriors
    precisions = weights[:, :, None] * jnp.exp(-jnp.asarray(mixtures.log_variances)[gaussians])
    pulls = precisions * (jnp.asarray(mixtures.means)[gaussians] - centre[None])
    return RowStatistics.of(weights.sum(), frames - centre, precisions.sum(1), pulls.sum(1))


def estimate_fmllr(
    mixtures: Mixtures, statistics: RowStatistics, form: Form = "full", sweeps: int = SWEEPS
) -> tuple[Affine, Scalar]:
    """Estimate the transform of a speaker's features that makes them likeliest, with the Jacobian counted.

    Gales, "Maximum Likelihood Linear Transformations for HMM-Based Speech Recognition".

    Args:
        mixtures: those that the statistics were gathered for.
        statistics: from `fmllr_statistics`.
        form: of the matrix: "full", "block" (three on the diagonal) or "diagonal".
        sweeps: how many times each row is solved for.

    Returns:
        The transform, and the rise in the auxiliary function. Singular statistics give the identity and 0.

    Raises:
        JhmmError: if the statistics are not finite, or `sweeps` is not a whole number from 0 to 100,000.
    """
    _check(statistics, sweeps)
    free: Any = free_terms(form, mixtures.dim)
    return _solve(statistics, free, _centre(mixtures), sweeps)


@jax.jit
def _centre(mixtures: Mixtures) -> Array:
    """Outside `jit`, each of its operations would be compiled apart."""
    return mixtures.centre


def mllt_statistics(
    mixtures: Mixtures, frames: Float[Array, "frame dim"], posteriors: GaussianPosteriors
) -> RowStatistics:
    """Add up what `estimate_mllt` needs: the frames' distances from their Gaussians' means.

    Args:
        mixtures: the Gaussians.
        frames: `[frame, dim]`.
        posteriors: from `gaussian_posteriors`.

    Returns:
        Statistics that add with `+`, or with `psum`.

    Raises:
        JhmmError: if a frame is not finite, or is too large to square.
    """
    require_frames(frames)
    gaussians, weights = posteriors
    precisions = weights.reshape(-1, 1) * jnp.exp(-jnp.asarray(mixtures.log_variances)[gaussians.ravel()])
    distances = (frames[:, None] - mixtures.means[gaussians]).reshape(precisions.shape)
    return RowStatistics.of(weights.sum(), distances, precisions, jnp.zeros_like(precisions))


def estimate_mllt(statistics: RowStatistics, sweeps: int = SWEEPS) -> tuple[Affine, Scalar]:
    """Estimate the linear transform after which diagonal covariances fit the data best.

    Apply it to the features and to the means. Gales, "Semi-Tied Covariance Matrices for Hidden Markov
    Models".

    Args:
        statistics: from `mllt_statistics`.
        sweeps: how many times each row is solved for.

    Returns:
        The transform, and the rise in the auxiliary function. Singular statistics give the identity and 0.

    Raises:
        JhmmError: if the statistics are not finite, or `sweeps` is not a whole number from 0 to 100,000.
    """
    _check(statistics, sweeps)
    dim = len(statistics.linear)
    free: Any = free_terms("full", dim)
    free[:, -1] = False
    return _solve(statistics, free, jnp.zeros(dim, statistics.linear.dtype), sweeps)


def _check(statistics: RowStatistics, sweeps: int) -> None:
    if known(sweeps) is not None:
        require_whole("sweeps", sweeps, 0, MOST_SWEEPS)
    require_finite("statistics", *jax.tree.leaves(statistics))


@jax.jit
@jax.default_matmul_precision("highest")
def _solve(
    statistics: RowStatistics, free: Bool[Array, "dim term"], centre: Float[Array, " dim"], sweeps: int
) -> tuple[Affine, Scalar]:
    count, linear, dim = statistics.count, statistics.linear, len(centre)
    inverses, regular = inverse_grams(statistics.gram, free)

    def row(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, inverse = carry
        cofactors = jnp.pad(inverse[:, i], (0, 1))
        direction = inverses[i] @ cofactors
        a, b = direction @ cofactors, direction @ linear[i]
        # The positive root of a x^2 + b x = count, which keeps the determinant positive.
        spread = jnp.sqrt(b**2 + 4 * a * count) + jnp.abs(b)
        new = jnp.where(b > 0, 2 * count / spread, spread / (2 * a)) * direction + inverses[i] @ linear[i]
        change = (new - rows[i])[:dim] @ inverse
        return rows.at[i].set(new), inverse - jnp.outer(inverse[:, i], change) / (1 + change[i])

    def sweep(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, inverse = jax.lax.fori_loop(0, dim, row, carry)
        return rows, 2 * inverse - inverse @ rows[:, :dim] @ inverse  # Newton's step takes the rounding out.

    start = jnp.eye(dim, dim + 1, dtype=linear.dtype)
    rows = jax.lax.fori_loop(0, sweeps, sweep, (start, start[:, :dim]))[0]
    slope = linear - 0.5 * jnp.einsum("ijk,ik->ij", statistics.gram, rows + start)
    gain = count * jnp.linalg.slogdet(rows[:, :dim])[1] + ((rows - start) * slope).sum()
    rows, gain = jnp.where(regular & (gain > 0), rows, start), jnp.where(regular & (gain > 0), gain, 0)
    return Affine(rows[:, :dim], rows[:, dim] + centre - rows[:, :dim] @ centre), gain
