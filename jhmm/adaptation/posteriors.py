"""From aligned pdfs to the Gaussians that account for each frame."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jhmm.errors import require_finite
from jhmm.model.mixtures import Mixtures
from jhmm.updates.statistics import Moments

KEPT = 3  # Gaussians on a frame. The rest have little weight, and would cost as much each.


class GaussianPosteriors(NamedTuple):
    gaussians: Int[Array, "frame kept"]
    weights: Float[Array, "frame kept"]


def members(groups: Int[np.ndarray, " item"], count: int, multiple: int = 1) -> Any:
    """The items of each of so many groups, as rows that are padded with the number of items."""
    groups = np.asarray(groups)
    order = np.argsort(groups, kind="stable")[: np.sum(groups < count)]
    place = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    table = np.full((count, (place.max() // multiple + 1) * multiple), len(groups), np.int32)
    table[groups[order], place] = order
    return table


def gaussian_posteriors(
    mixtures: Mixtures,
    frames: Float[Array, "frame dim"],
    pdfs: Int[Array, " frame"],
    weights: Float[Array, " frame"],
    table: Int[Array, "pdf member"] | None = None,
) -> GaussianPosteriors:
    """Share each frame's weight among the three likeliest Gaussians of its pdf.

    Args:
        mixtures: the Gaussians.
        frames: `[frame, dim]`. A frame that belongs to several pdfs is given once for each.
        pdfs: `[frame]`, each frame's pdf.
        weights: `[frame]`, how much each frame counts.
        table: `[pdf, member]`, each pdf's Gaussians, padded with the number of Gaussians. Under `jit` it is
            needed, unless the mixtures are constant.

    Returns:
        A pair of `gaussians` and their `weights`, both `[frame, kept]`.

    Raises:
        JhmmError: if the frames or the weights are not finite.
    """
    require_finite("weights", weights)
    table = members(np.asarray(mixtures.pdf), mixtures.num_pdfs) if table is None else table
    return likeliest(mixtures.coefficients(), mixtures.expand(frames), jnp.asarray(table)[pdfs], weights)


def likeliest(
    coefficients: Float[Array, "gaussian term"],
    terms: Float[Array, "frame term"],
    mixture: Int[Array, "frame member"],
    weights: Float[Array, " frame"],
) -> GaussianPosteriors:
    """`gaussian_posteriors`, without the work that grows with the model."""
    joint = (coefficients.at[mixture].get(mode="clip") * terms[:, None]).sum(2)
    joint = jnp.where(mixture < len(coefficients), joint, -jnp.inf)
    scores, places = jax.lax.top_k(joint, min(KEPT, mixture.shape[1]))
    gaussians = jnp.minimum(jnp.take_along_axis(mixture, places, 1), len(coefficients) - 1)
    return GaussianPosteriors(gaussians, weights[:, None] * jax.nn.softmax(scores))


def gaussian_moments(
    mixtures: Mixtures, frames: Float[Array, "frame dim"], posteriors: GaussianPosteriors
) -> Moments:
    """Add up each Gaussian's count, sum and sum of squares, for `estimate_mllr`.

    Args:
        mixtures: the Gaussians.
        frames: `[frame, dim]`.
        posteriors: from `gaussian_posteriors`. They may come from other features, or from other mixtures with
            the same Gaussians.

    Returns:
        The `occupancy` `[gaussian]`, and the sums `first` and `second` `[gaussian, dim]` about the mixtures'
        centre. They add with `+`.

    Raises:
        JhmmError: if a frame is not finite, or is too large to square.
    """
    gaussians, weights = posteriors
    terms = weights[:, :, None] * mixtures.expand(frames)[:, None]
    sums = jax.ops.segment_sum(terms.reshape(-1, terms.shape[2]), gaussians.ravel(), len(mixtures.pdf))
    return Moments.of(sums)
