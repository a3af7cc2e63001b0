import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jhmm
from jhmm.updates.ebw import least_d
from jhmm.updates.statistics import Moments


def updated(update, numerator, denominator, weights=(1.0,)):
    """Update Gaussians N(0, 1) from rows of count, sum and sum of squares."""
    size = len(weights)
    mixtures = jhmm.Mixtures.from_components([weights], [np.zeros((size, 1))], [np.ones((size, 1))])
    model = jhmm.AcousticModel.from_parts({"x": jhmm.Topology.left_to_right(1)}, mixtures)
    sides = (
        Moments(rows[:, 0], rows[:, 1:2], rows[:, 2:]) for rows in jnp.array([numerator, denominator], float)
    )
    return update(model, jhmm.Statistics(*sides, jnp.zeros((2, 3)), jnp.zeros(()), jnp.ones(())))[0].mixtures


@pytest.mark.parametrize(
    ("update", "numerator", "denominator", "mean", "variance"),
    [
        # D = E * 4 = 4: mean (5 + 2) / (6 + 4), variance (12 - 5 + 4) / 10 - 0.49
        (jhmm.EBW(1, 0, 0), (10, 5, 12), (4, -2, 5), 0.7, 0.61),
        # D = 2 * 4 + 6 = 14
        (jhmm.EBW(2, 6, 0), (10, 5, 12), (4, -2, 5), 0.35, 21 / 20 - 0.35**2),
        # (D - 8) D = 9 has the root 9, so D = 18
        (jhmm.EBW(1, 0, 0), (2, 0, 1), (2, 3, 9), -1 / 6, 10 / 18 - 1 / 36),
    ],
)
def test_hand_worked_cases(double, update, numerator, denominator, mean, variance):
    mixtures = updated(update, [numerator], [denominator])
    assert_allclose([mixtures.means[0, 0], mixtures.variances[0, 0]], [mean, variance])


@given(st.integers(0, 2**31))
def test_the_least_d_is_where_the_last_variance_turns_positive(seed):
    random = np.random.default_rng(seed)
    count, (first, second) = 5 * random.normal(size=6), 5 * random.normal(size=(2, 6, 3))
    variances = random.uniform(0.2, 3, (6, 3))
    least = np.asarray(
        least_d(Moments(*(a.astype("f") for a in (count, first, second))), variances.astype("f"))
    )

    def valid(d):
        total = (count + d)[:, None]
        return ((total > 0) & ((second + d[:, None] * variances) / total > (first / total) ** 2)).all(1)

    assert valid(least + 0.01).all() and not valid(least - 0.01).any()


def test_published_mars_keeps_half_of_a_variance_that_its_equation_would_all_but_remove(double):
    """Equation 12 gives the mean 2 / 6 and the variance 0.7 / 6 - 1 / 9, which is 0.6% of the old one."""
    counts = [(10, 1, 10)], [(4, -1, 9.3)]
    unguarded = updated(jhmm.EBW(0, 0, 0, "difference"), *counts)
    assert_allclose(unguarded.variances[0, 0], 0.7 / 6 - 1 / 9)
    assert_allclose(updated(jhmm.as_published("mars").update, *counts).variances[0, 0], 0.5)
    mild = updated(jhmm.as_published("mars").update, [(10, 1, 10)], [(4, -1, 5)])
    assert_allclose([mild.means[0, 0], mild.variances[0, 0]], [2 / 6, 5 / 6 - 1 / 9])


def test_weights_maximise_poveys_auxiliary_function(double):
    old, numerator, denominator = np.array([0.3, 0.7]), np.array([8.0, 5.0]), np.array([2.0, 7.0])

    def loss(first):
        weights = np.array([first, 1 - first])
        return -(numerator * np.log(weights) - denominator * weights / old).sum()

    rows = [[(count, 0, count) for count in side] for side in (numerator, denominator)]
    best = minimize_scalar(loss, bounds=(0.01, 0.99), options={"xatol": 1e-9}).x
    assert_allclose(updated(jhmm.EBW(1, 0, 0), *rows, old).weights, [best, 1 - best], rtol=1e-6)


def test_a_gaussian_without_data_stays_as_it_was():
    mixtures = updated(jhmm.EBW(1, 0, 0), [(0, 0, 0)], [(0, 0, 0)])
    assert (mixtures.means[0, 0], mixtures.variances[0, 0], mixtures.weights[0]) == (0, 1, 1)


def test_each_state_corrects_its_share_of_a_surplus_of_transitions(double):
    mixtures = jhmm.Mixtures.from_components([[1]] * 2, [[[0]]] * 2, [[[1]]] * 2)
    model = jhmm.AcousticModel.from_parts({"x": jhmm.Topology.left_to_right(2)}, mixtures)
    empty = Moments(jnp.zeros(2), jnp.zeros((2, 1)), jnp.zeros((2, 1)))
    # Arcs: the entry, the first state's loop and step, and the second's exit and loop. With nothing
    # against them, the first state's counts ask for odds of 1:3 in place of 3:1. Half way is 1:1.
    counts = jnp.array([[1.0, 10, 30, 0, 0], [0, 0, 0, 0, 0]])
    new, _ = jhmm.EBW(1, 0, 0)(model, jhmm.Statistics(empty, empty, counts, jnp.zeros(()), jnp.ones(())))
    assert_allclose(new.topology("x").probabilities[1:], [[0, 0.5, 0.5], [0.25, 0, 0.75]])
