"""The extended Baum-Welch update, for statistics for and against."""

import dataclasses
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jhmm.errors import require
from jhmm.model.acoustic import AcousticModel
from jhmm.model.mixtures import Mixtures
from jhmm.updates.statistics import Moments, Statistics
from jhmm.updates.update import Update, UpdateInfo, refit_gaussians, refit_logits

WEIGHT_ITERATIONS = 50


class EBW(Update):
    """Update means, variances and mixture weights (Woodland and Povey, "Large Scale MMIE Training for
    Conversational Telephone Speech Recognition", eqs. 3 and 4). Transitions stay as they are.

    Each Gaussian has `D = max(2 Dmin, damping * opposition + smoothing)`, where `Dmin` is the least D
    that keeps its variances positive. `damping` is usually written E. `smoothing` and
    `weight_smoothing` are I-smoothing's tau: frames' worth of the previous model. The paper has
    `damping=1` and no smoothing.
    """

    damping: float = 2.0
    smoothing: float = 400.0
    weight_smoothing: float = 10.0

    def __check_init__(self) -> None:
        for name in ("damping", "smoothing", "weight_smoothing"):
            value = getattr(self, name)
            require(0 <= value < jnp.inf, f"{name} must be zero or more, not {value}.")

    @eqx.filter_jit
    def __call__(self, model: AcousticModel, statistics: Statistics) -> tuple[AcousticModel, UpdateInfo]:
        old, support, opposition = model.mixtures, statistics.support, statistics.opposition
        net = jax.tree.map(operator.sub, support, opposition).about_means(old)
        d = jnp.maximum(2 * least_d(net, old.variances), self.damping * opposition.occupancy + self.smoothing)
        smoothed = Moments(net.occupancy + d, net.first, net.second + d[:, None] * old.variances)
        seen = support.occupancy + opposition.occupancy > 1e-6
        mixtures, info = refit_gaussians(old, smoothed, seen & (smoothed.occupancy > 0))
        logits = _weight_logits(
            old, support.occupancy + self.weight_smoothing * old.weights, opposition.occupancy
        )
        return model.with_mixtures(dataclasses.replace(mixtures, weight_logits=logits)), info


def least_d(net: Moments, variances: Float[Array, "gaussian dim"]) -> Float[Array, " gaussian"]:
    """The D above which the occupancy and every new variance are positive.

    About the old mean, a new variance is positive where `(s + D v)(g + D) > x^2`. The larger root of
    that quadratic is at least `-g`, so it covers the occupancy too.
    """
    g, x, s = net.occupancy[:, None], net.first / jnp.sqrt(variances), net.second / variances
    return (0.5 * (jnp.hypot(s - g, 2 * x) - s - g)).max(1)


def _weight_logits(mixtures: Mixtures, support: Array, opposition: Array) -> Array:
    """Povey's rule: iterate `w ~ support + k w`, with `k = max(opposition / w0) - opposition / w0`."""
    pdf, pdfs, old = mixtures.pdf, mixtures.num_pdfs, mixtures.weights
    ratio = opposition / jnp.maximum(old, 1e-20)
    slack = jax.ops.segment_max(ratio, pdf, pdfs)[pdf] - ratio

    def improve(_: Array, weights: Array) -> Array:
        counts = support + slack * weights
        totals = jax.ops.segment_sum(counts, pdf, pdfs)[pdf]
        return jnp.where((totals > 0) & (pdf < pdfs), counts / totals, weights)

    return refit_logits(
        mixtures.weight_logits, jax.lax.fori_loop(0, WEIGHT_ITERATIONS, improve, old), pdf, pdfs
    )
