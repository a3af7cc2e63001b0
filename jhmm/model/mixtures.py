"""Diagonal Gaussian mixtures, one for each pdf."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jhmm.errors import require, require_frames

# GPUs and TPUs otherwise multiply in fewer bits, and the expanded square cancels badly.
PRECISION = jax.lax.Precision.HIGHEST
MOST_GAUSSIANS = 10_000_000  # in a model


def segment_logsumexp(values: Float[Array, "item *rest"], group: Int[Array, " item"], groups: int) -> Array:
    """Log-sum-exp of the items in each group. Items whose group is out of range are left out."""
    peak = jax.lax.stop_gradient(jax.ops.segment_max(values, group, groups))
    inside = jnp.expand_dims(group < groups, range(1, values.ndim))
    terms = jnp.exp(jnp.where(inside, values - peak[group], 0))
    return peak + jnp.log(jax.ops.segment_sum(terms, group, groups))


def expand(frames: Float[Array, "*frame dim"], centre: Float[Array, " dim"]) -> Float[Array, "*frame term"]:
    centred = frames - jnp.broadcast_to(centre, frames.shape)
    return jnp.concatenate([centred, centred**2, jnp.ones_like(centred[..., :1])], axis=-1)


class Mixtures(eqx.Module):
    """Diagonal Gaussian mixtures, in one flat list so that pdfs may have any number of Gaussians.

    The parameters are unconstrained: any gradient step leaves valid weights and variances. Build them with
    `from_components`.

    Attributes:
        means: `[gaussian, dim]`.
        log_variances: `[gaussian, dim]`.
        weight_logits: `[gaussian]`. Their softmax within a pdf gives its mixture weights.
        pdf: `[gaussian]`, the pdf that each belongs to. `num_pdfs` marks a spare slot that counts for
            nothing. Splitting fills spare slots, so that mixtures can grow without a change of shape and a
            new compilation.
        variance_floor: `[dim]`, the least variance that an update may give.
        num_pdfs: the number of mixtures.

    Examples:
        One pdf with a single Gaussian and one with two, in one dimension:

        >>> mixtures = Mixtures.from_components([[1], [0.5, 0.5]], [[[0]], [[4], [6]]], [[[1]], [[1], [1]]])
        >>> mixtures.num_pdfs, mixtures.num_gaussians, mixtures.pdf.tolist()
        (2, 3, [0, 1, 1])
    """

    means: Float[Array, "gaussian dim"]
    log_variances: Float[Array, "gaussian dim"]
    weight_logits: Float[Array, " gaussian"]
    pdf: Int[Array, " gaussian"]
    variance_floor: Float[Array, " dim"]
    num_pdfs: int = eqx.field(static=True)

    @classmethod
    def from_components(
        cls,
        weights: Sequence[ArrayLike],
        means: Sequence[ArrayLike],
        variances: Sequence[ArrayLike],
        variance_floor: ArrayLike = 1e-6,
    ) -> "Mixtures":
        """Build from one entry for each pdf: weights `[component]`, the others `[component, dim]`.

        Components of weight zero are left out.
        """
        sizes = [len(np.asarray(entry)) for entry in weights]
        require(
            sizes and all([len(np.asarray(entry)) for entry in part] == sizes for part in (means, variances)),
            "Give one weight, one mean and one variance for each component of each pdf.",
        )
        weight, mean, variance = (np.concatenate(part, dtype=float) for part in (weights, means, variances))
        pdf = np.repeat(np.arange(len(sizes)), sizes)
        require(
            mean.ndim == 2 and mean.shape == variance.shape, "Means and variances must be [component, dim]."
        )
        require(np.isfinite(mean).all(), "Means must be finite.")
        require(((variance > 0) & np.isfinite(variance)).all(), "Variances must be positive and finite.")
        require(
            np.all((np.asarray(variance_floor) > 0) & np.isfinite(variance_floor)),
            "The variance floor must be positive and finite.",
        )
        require(
            (weight >= 0).all() and np.allclose(np.bincount(pdf, weight, len(sizes)), 1, atol=1e-4),
            "Each pdf's mixture weights must be non-negative and sum to 1.",
        )
        used = weight > 0
        floor = np.broadcast_to(np.asarray(variance_floor, float), mean.shape[1:])
        arrays = (mean[used], np.log(variance[used]), np.log(weight[used]), pdf[used].astype(np.int32), floor)
        return cls(*jax.device_put(arrays), num_pdfs=len(sizes))  # type: ignore[misc]

    @property
    def dim(self) -> int:
        """The number of features in a frame."""
        return self.means.shape[1]

    @property
    def num_gaussians(self) -> int:
        """The number of Gaussians in use. Not available under `jit`."""
        return int(np.sum(np.asarray(self.pdf) < self.num_pdfs))

    @property
    def variances(self) -> Float[Array, "gaussian dim"]:
        """Each Gaussian's variances, `[gaussian, dim]`."""
        return jnp.exp(self.log_variances)

    @property
    def log_weights(self) -> Float[Array, " gaussian"]:
        """The log of each Gaussian's weight in its mixture, `[gaussian]`. A spare slot has -inf."""
        totals = segment_logsumexp(self.weight_logits, self.pdf, self.num_pdfs)
        return jnp.where(self.pdf < self.num_pdfs, self.weight_logits - totals[self.pdf], -jnp.inf)

    @property
    def weights(self) -> Float[Array, " gaussian"]:
        """Each Gaussian's weight in its mixture, `[gaussian]`. A spare slot has 0."""
        return jnp.exp(self.log_weights)

    @property
    def centre(self) -> Float[Array, " dim"]:
        """The point about which frames are squared, in scores and statistics, to limit cancellation."""
        origin = self.means[0]  # Averaging offsets keeps a constant feature's centre exact.
        offsets = self.weights[:, None] * (self.means - origin[None])
        return jax.lax.stop_gradient(origin + offsets.sum(0) / self.num_pdfs)

    def expand(self, frames: Float[Array, "*frame dim"]) -> Float[Array, "*frame term"]:
        """`[x, x*x, 1]` about the centre. A Gaussian's log-density is linear in these terms."""
        require_frames(frames)
        return expand(frames, self.centre)

    def coefficients(self) -> Float[Array, "gaussian term"]:
        """What multiplies the terms of `expand` in each Gaussian's weighted log-density."""
        means, precisions = self.means - self.centre[None], jnp.exp(-self.log_variances)
        constant = -0.5 * (math.log(2 * math.pi) + self.log_variances + means**2 * precisions).sum(1)
        constant += jnp.where(self.pdf < self.num_pdfs, self.log_weights, 0)
        return jnp.concatenate([means * precisions, -0.5 * precisions, constant[:, None]], axis=1)

    def scores(self, frames: Float[Array, "frame dim"]) -> Float[Array, "frame pdf"]:
        """The log-likelihood of every frame under every pdf."""
        # Frames go last, so that the mixture sums run over whole rows.
        joint = jnp.matmul(self.coefficients(), self.expand(frames).T, precision=PRECISION)
        return segment_logsumexp(joint, self.pdf, self.num_pdfs).T

    def shifted(self, before: "Mixtures", after: "Mixtures") -> "Mixtures":
        """With the change that leads from `before` to `after`, which have the same Gaussians as this.

        No variance falls to below the floor.
        """
        return dataclasses.replace(
            self,
            means=self.means + (after.means - before.means),
            log_variances=jnp.maximum(
                self.log_variances + (after.log_variances - before.log_variances),
                jnp.minimum(jnp.log(self.variance_floor)[None], self.log_variances),
            ),
            weight_logits=self.weight_logits + (after.weight_logits - before.weight_logits),
        )

    def with_slots(self, slots: int = 0) -> "Mixtures":
        """The same mixtures, ordered by pdf and padded with spare slots to at least `slots` Gaussians."""
        pdf = np.asarray(self.pdf)
        used = np.argsort(pdf, kind="stable")[: self.num_gaussians]
        spare = max(slots - len(used), 0)
        order = np.concatenate([used, np.full(spare, used[0])])
        return dataclasses.replace(
            self,
            means=jax.device_put(np.asarray(self.means)[order]),
            log_variances=jax.device_put(np.asarray(self.log_variances)[order]),
            weight_logits=jax.device_put(np.asarray(self.weight_logits)[order]),
            pdf=jax.device_put(np.pad(pdf[used], (0, spare), constant_values=self.num_pdfs)),
        )
