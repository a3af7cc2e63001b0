"""Gradient steps on any criterion, with any optax optimiser."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Scalar

from jhmm.criteria.batch import Batch
from jhmm.criteria.criterion import Criterion
from jhmm.model.acoustic import AcousticModel


class Offsets(NamedTuple):
    """What the optimiser sees: changes to the starting model, with means in standard deviations.

    One learning rate then suits features of any scale, and weight decay pulls towards the start.
    """

    means: Float[Array, "gaussian dim"]
    log_variances: Float[Array, "gaussian dim"]
    weight_logits: Float[Array, " gaussian"]
    transition_logits: Float[Array, " transition"]

    @classmethod
    def zeros(cls, model: AcousticModel) -> "Offsets":
        mixtures = model.mixtures
        arrays = mixtures.means, mixtures.log_variances, mixtures.weight_logits, model.transitions.logits
        return cls(*map(jnp.zeros_like, arrays))

    def apply(self, start: AcousticModel) -> AcousticModel:
        old = start.mixtures
        log_variances, floor = old.log_variances + self.log_variances, jnp.log(old.variance_floor)[None]
        mixtures = dataclasses.replace(
            old,
            means=old.means + self.means * jnp.exp(0.5 * old.log_variances),
            log_variances=jnp.where(log_variances < floor, floor, log_variances),
            weight_logits=old.weight_logits + self.weight_logits,
        )
        transitions = dataclasses.replace(
            start.transitions, logits=start.transitions.logits + self.transition_logits
        )
        return dataclasses.replace(start, mixtures=mixtures, transitions=transitions)


@eqx.filter_jit
def gradient_step(
    criterion: Criterion,
    optimiser: optax.GradientTransformation,
    start: AcousticModel,
    offsets: Offsets,
    state: optax.OptState,
    batch: Batch,
) -> tuple[Offsets, optax.OptState, Float[Array, " utterance"]]:
    """One step on one batch. Also returns each utterance's objective; those at -inf add nothing."""

    def loss(offsets: Offsets) -> tuple[Scalar, Array]:
        objectives = criterion.objectives(offsets.apply(start), batch)
        found = objectives > -jnp.inf
        frames = jnp.where(found, batch.weight * batch.length.astype(batch.weight.dtype), 0).sum()
        return -(batch.weight * jnp.where(found, objectives, 0)).sum() / jnp.maximum(frames, 1), objectives

    (value, objectives), gradient = eqx.filter_value_and_grad(loss, has_aux=True)(offsets)
    # Line searches and plateau schedules ask for the loss; other optimisers ignore these arguments.
    with jax.numpy_dtype_promotion("standard"):  # optax needs it
        steps, state = optax.with_extra_args_support(optimiser).update(
            gradient, state, offsets, value=value, grad=gradient, value_fn=lambda offsets: loss(offsets)[0]
        )
    return optax.apply_updates(offsets, steps), state, objectives
