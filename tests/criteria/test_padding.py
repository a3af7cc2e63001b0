import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jhmm
from tests.examples import small_recognizer, spoken


class Focal(jhmm.MMI):
    """Its derivative at an objective of -inf is NaN."""

    def objective(self, scores, graphs):
        log_posterior = super().objective(scores, graphs)
        return (1 - jnp.exp(log_posterior)) * log_posterior


def test_a_row_of_padding_adds_nothing_to_the_gradient_of_a_criterion_that_is_not_linear():
    model, gradient = small_recognizer(), eqx.filter_jit(eqx.filter_grad(Focal().loss))
    [batch] = jhmm.make_batches(model, *spoken(model, 4), Focal())
    ignored = dataclasses.replace(batch, weight=batch.weight.at[3].set(0))
    padded = dataclasses.replace(ignored, length=batch.length.at[3].set(0), index=batch.index.at[3].set(-1))
    found, expected = (jax.tree.leaves(gradient(model.acoustic, given)) for given in (padded, ignored))
    assert np.abs(expected[0]).max() > 0
    for pair in zip(found, expected, strict=True):
        assert_allclose(*pair, atol=1e-6, equal_nan=False)
