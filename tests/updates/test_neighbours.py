import jax
import numpy as np
from numpy.testing import assert_allclose

import jhmm
from jhmm.updates.neighbours import BLOCK
from jhmm.updates.statistics import Moments
from tests.examples import random_mixtures


def case(sizes, spare=0):
    """A model with a unit for each of the mixtures, and statistics of a few frames for and against each."""
    random = np.random.default_rng(0)
    mixtures = random_mixtures(random, sizes, dim=3).with_slots(sum(sizes) + spare)
    model = jhmm.AcousticModel.from_parts(
        {str(unit): jhmm.Topology.left_to_right(1) for unit in range(len(sizes))}, mixtures
    )
    used = np.asarray(mixtures.pdf) < len(sizes)
    weights = random.uniform(size=(2, 4, len(used), 1)) * used[:, None]
    deviations = random.normal(size=(2, 4, len(used), 3))
    frames = np.asarray(mixtures.means - mixtures.centre[None]) + deviations * np.sqrt(mixtures.variances)
    sides = (
        Moments(w.sum(0)[:, 0], (w * x).sum(0), (w * x**2).sum(0))
        for w, x in zip(weights, frames, strict=True)
    )
    transitions = np.zeros((2, len(model.transitions.logits)))
    statistics = jax.device_put(jhmm.Statistics(*sides, transitions, np.zeros(()), np.ones(())))
    return model, statistics, weights, deviations


def test_each_gaussian_steps_by_the_weighted_gradients_of_its_own_units(double):
    sizes = [BLOCK + 40, 3, BLOCK - 10, 1]  # Units straddle the blocks.
    model, statistics, weights, deviations = case(sizes, spare=5)
    new = jhmm.EBW(0.5, 20.0, parameters=("means", "variances"), pooling=0.3)(model, statistics)[0].mixtures
    old, count = jax.device_get(model.mixtures), sum(sizes)
    means, variances, units = old.means[:count], np.exp(old.log_variances[:count]), old.pdf[:count]
    distance = ((means[:, None] - means[None]) ** 2 / variances.mean(0)).mean(2) / 0.3
    near = (0.9 * np.exp(-distance) + 0.1 * np.exp(-distance / 3.3)) * (units[:, None] == units[None])
    signed = weights * np.reshape([1, -1], (2, 1, 1, 1))
    d = 0.5 * near @ weights.sum((0, 1))[:count] / 2 + 20
    shift, change = (
        near @ (signed * term).sum((0, 1))[:count] / d for term in (deviations, deviations**2 - 1)
    )
    assert_allclose(new.means[:count], means + shift * np.sqrt(variances), atol=1e-9)
    assert_allclose(new.variances[:count], variances * np.exp(change.clip(-0.7, 0.7)), atol=1e-9)
    assert_allclose(new.means[count:], old.means[count:])


def test_a_small_step_without_neighbours_is_that_of_ebw(double):
    model, statistics, _, _ = case([1] * 6)
    old = model.mixtures
    plain, pooled = (jhmm.EBW(0.0, 1e5, pooling=reach)(model, statistics)[0].mixtures for reach in (0, 0.3))
    assert_allclose(pooled.means - old.means, plain.means - old.means, rtol=1e-3)
    assert_allclose(pooled.variances - old.variances, plain.variances - old.variances, rtol=1e-2)
