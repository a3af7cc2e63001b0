"""Wolfertstetter and Ruske's update, as an optax optimiser."""

from typing import Any

import jax.numpy as jnp
import optax
from jaxtyping import Array

from jhmm.errors import require_positive
from jhmm.model.acoustic import AcousticModel
from jhmm.updates.gradient import Offsets

GPD_PARAMETERS = ("means", "variances", "mixture_weights", "state_weights", "transition_weight")


def gpd(
    learning_rate: float = 1.0,
    *,
    means: float = 50.0,
    variances: float = 2.0,
    mixture_weights: float = 30.0,
    state_weights: float = 0.003,
    transition_weight: float = 10.0,
) -> optax.GradientTransformationExtraArgs:
    """Make an optimiser for generalised probabilistic descent, with a step size for each group of parameters.

    Wolfertstetter and Ruske, "Discriminative Training of Stochastic Markov Graphs for Speech Recognition",
    eqs. 11 to 14 and 21. It steps in the parameters themselves, so the sizes depend on the features' scale:
    the defaults suit jhmm's MFCCs. It trains no other parameters.

    Two departures keep the model valid. No step takes more than half of a positive parameter. And eqs. 13 and
    14 get the gradient along their constraint, which differs in the second order of the step.

    Args:
        learning_rate: multiplies all the step sizes. Steps on the whole corpus need about 30, which is
            what `as_published` has.
        means: the step size in eq. 11.
        variances: that in eq. 12.
        mixture_weights: that in eq. 13.
        state_weights: that in eq. 14.
        transition_weight: that in eq. 21.

    Returns:
        An optax optimiser for `Descent`, which gives it the starting model as an extra argument.

    Raises:
        JhmmError: if a step size is negative or not finite.
    """
    sizes = learning_rate, means, variances, mixture_weights, state_weights, transition_weight
    for size in sizes:
        require_positive("A step size", size, or_zero=True)

    def shrink(share: Array) -> Array:
        return jnp.log(jnp.maximum(1 - learning_rate * share, 0.5))

    def update(gradient: Offsets, state: Any, offsets: Offsets, *, start: AcousticModel, **_: Any) -> Any:
        if start.emissions:
            start.require_gaussian("gpd", "Use an optimiser such as optax.adam(0.001).")
        model, dim = offsets.apply(start), start.mixtures.dim
        mixtures, weighting = model.mixtures, model.weighting
        return Offsets.zeros(start)._replace(
            means=-learning_rate * means * gradient.means / start.mixtures.variances,
            variances=shrink(variances * gradient.variances / mixtures.variances**2),
            mixture_weights=shrink(
                mixture_weights * gradient.mixture_weights / jnp.maximum(mixtures.weights, 1e-20)
            ),
            state_weights=dim * shrink(state_weights * dim * gradient.state_weights / weighting.states),
            transition_weight=shrink(
                transition_weight * gradient.transition_weight / weighting.transitions**2
            ),
        ), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)
