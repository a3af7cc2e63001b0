"""The extended Baum-Welch update, for statistics for and against."""

import dataclasses
import operator
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jhmm.criteria.settings import Unset, added_field, jit_over_settings
from jhmm.errors import LARGEST_COUNT, require, require_choice, require_each, require_positive
from jhmm.inference.semirings import maximum
from jhmm.model.acoustic import AcousticModel
from jhmm.updates.neighbours import pooled_step
from jhmm.updates.statistics import Moments, Statistics
from jhmm.updates.update import MIXTURES, Update, UpdateInfo, check_parameters, refit_gaussians, refit_logits

WEIGHT_ITERATIONS = 50
ALL = *MIXTURES, "transitions"
WITH_TREES = "means", "variances", "transitions"


class EBW(Update):
    """The extended Baum-Welch update of means, variances, mixture weights and transitions.

    Woodland and Povey, "Large Scale MMIE Training for Conversational Telephone Speech Recognition", eqs. 3
    and 4. Transitions, which the paper leaves alone, follow the rule for mixture weights.

    Each Gaussian has `D = max(2 Dmin, damping * denominator + smoothing)`, where `Dmin` is the least D that
    keeps its variances positive. With no damping, no smoothing and `weight_rule="difference"` this is Tyagi's
    eq. 12, which subtracts the statistics. D is then zero for every Gaussian that the equation leaves valid,
    however narrow, unless `least_variance` is set.

    Attributes:
        damping: is usually written E. The paper has 1.
        smoothing: I-smoothing's tau for means and variances: frames' worth of the previous model. The paper
            has none.
        weight_smoothing: the same for mixture weights and transitions.
        weight_rule: "povey" for Povey's iterative rule, or "difference" for numerator less denominator
            counts.
        parameters: some of "means", "variances", "mixture_weights" and "transitions". By default all are
            updated, but not the mixture weights of states that trees tie. Those have few frames each, and
            learn the training speakers.
        least_variance: D is raised until each new variance is at least this share of the old one.
        pooling: above 0, each mean and variance also learns from the statistics of the same unit's Gaussians
            within about this mean squared distance, in standard deviations. The step is then EBW's to the
            first order, with `D = damping * (numerator + denominator) / 2 + smoothing`. It has no
            reverse-mode derivative.
        folds: on lattices, `fit` and `train` divide the speakers into so many groups, and take each one's
            statistics with Gaussians that ML has fitted without it. With 1, the model scores them all.
    """

    damping: float = Unset(1.5)
    smoothing: float = Unset(400.0)
    weight_smoothing: float = 100.0
    weight_rule: Literal["povey", "difference"] = eqx.field(static=True, default="povey")
    parameters: tuple[str, ...] | None = eqx.field(static=True, default=None)
    least_variance: float = added_field(0.0)
    pooling: float = added_field(Unset(0), static=True)
    folds: float = added_field(Unset(1), static=True)

    def __check_init__(self) -> None:
        check_parameters(ALL if self.parameters is None else self.parameters, ALL)
        require_choice("weight_rule", self.weight_rule, "povey", "difference")
        for name in ("damping", "smoothing", "weight_smoothing", "pooling"):
            require_positive(name, getattr(self, name), or_zero=True, most=LARGEST_COUNT)
        require(
            isinstance(self.folds, int | float) and self.folds >= 1 and self.folds % 1 == 0,
            f"folds must be a whole number of at least 1, not {self.folds!r}.",
        )
        require_each(
            self.least_variance, lambda share: 0 <= share < 1, "least_variance must be at least 0 and below 1"
        )

    @jit_over_settings
    def __call__(self, model: AcousticModel, statistics: Statistics) -> tuple[AcousticModel, UpdateInfo]:
        old, numerator, denominator = model.mixtures, statistics.support, statistics.opposition
        parameters = self.parameters or (WITH_TREES if model.tying.trees else ALL)
        net = jax.tree.map(operator.sub, numerator, denominator).about_means(old)
        counts = numerator.occupancy + denominator.occupancy
        if self.pooling:
            smoothed = pooled_step(model, net, counts / 2, self.pooling, self._d)
        else:
            least = 2 * least_d(net, old.variances), least_d(net, old.variances, self.least_variance)
            d = jnp.maximum(jnp.maximum(*least), self._d(denominator.occupancy))
            smoothed = Moments(net.occupancy + d, net.first, net.second + d[:, None] * old.variances)
        moving = (smoothed.occupancy > 0) & ((counts > 1e-6) | bool(self.pooling))
        mixtures, info = refit_gaussians(old, smoothed, moving, parameters)
        transitions = model.transitions
        if "mixture_weights" in parameters:
            counts = self._shares(
                old.weights, numerator.occupancy, denominator.occupancy, old.pdf, old.num_pdfs
            )
            logits = refit_logits(old.weight_logits, counts, old.pdf, old.num_pdfs)
            mixtures = dataclasses.replace(mixtures, weight_logits=logits)
        if "transitions" in parameters:
            rows, logs = (transitions.row, transitions.num_rows), transitions.log_probabilities
            counts = self._shares(jnp.exp(logs), statistics.transitions[0], statistics.transitions[1], *rows)
            # A unit's states all see the same surplus of visits. Each correcting all of it would oscillate.
            share = 1 / jnp.array(transitions.num_states, logs.dtype)[transitions.unit]
            logits = logs + share * (refit_logits(logs, counts, *rows) - logs)
            transitions = dataclasses.replace(transitions, logits=logits)
        return dataclasses.replace(model, mixtures=mixtures, transitions=transitions), info

    def _d(self, counts: Array) -> Array:
        return self.damping * counts + self.smoothing

    def _shares(self, old: Array, numerator: Array, denominator: Array, group: Array, groups: int) -> Array:
        """New probabilities, up to a factor in each group."""
        numerator += self.weight_smoothing * old
        if self.weight_rule == "difference":
            return jnp.maximum(numerator - denominator, 0)
        return _povey_weights(old, numerator, denominator, group, groups)


def least_d(
    net: Moments, variances: Float[Array, "gaussian dim"], share: float = 0.0
) -> Float[Array, " gaussian"]:
    """The D above which the occupancy is positive, and every new variance is above `share` of the old one.

    About the old mean, that is where `(s + D v)(g + D) - x^2 > share v (g + D)^2`. The larger root of
    that quadratic is at least `-g`, so it covers the occupancy too.
    """
    g, x, s = net.occupancy[:, None], net.first / jnp.sqrt(variances), net.second / variances
    flat = (s == g) & (x == 0)  # as in a Gaussian without counts. `hypot` has no derivative at the origin.
    root = jnp.where(flat, 0, jnp.hypot(jnp.where(flat, 1, s - g), 2 * (1 - share) ** 0.5 * x))
    # The derivative of `max` is 0 / 0 if XLA computes a root twice and rounds it differently.
    return maximum(((root - s + g) / (2 * (1 - share)) - g).T)


def _povey_weights(old: Array, numerator: Array, denominator: Array, group: Array, groups: int) -> Array:
    """Povey's rule: iterate `w ~ numerator + k w`, with `k = max(denominator / w0) - denominator / w0`."""
    ratio = denominator / jnp.maximum(old, 1e-20)
    slack = jax.ops.segment_max(ratio, group, groups)[group] - ratio

    def improve(_: Array, weights: Array) -> Array:
        counts = numerator + slack * weights
        totals = jax.ops.segment_sum(counts, group, groups)[group]
        seen = (totals > 0) & (group < groups)
        return jnp.where(seen, counts / jnp.where(seen, totals, 1), weights)

    return jax.lax.fori_loop(0, WEIGHT_ITERATIONS, improve, old)
