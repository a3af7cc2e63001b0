import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jhmm
from jhmm.updates.map import MAP
from jhmm.updates.statistics import Moments
from jhmm.updates.trees import ContextSums, inherited, tie_states

UNITS = ["sil", "a", "m", "n", "s", "z"]
MEANS = [-9, 0, 5, 5.2, 12, 12.2]


def monophones():
    mixtures = jhmm.Mixtures.from_components([[1]] * 6, [[[mean]] for mean in MEANS], [[[1]]] * 6)
    return jhmm.AcousticModel.from_parts(dict.fromkeys(UNITS, jhmm.Topology.left_to_right(1)), mixtures)


def sums(frames=30):
    """An a is 3 higher after a nasal, and 1 higher at a word's end. It is never seen after n."""
    keys = np.array(
        [
            (u, 0, 0, end, *near)
            for u in range(6)
            for end in (0, 1)
            for near in itertools.product(range(6), repeat=2)
        ]
    )
    keys = keys[(keys[:, 0] != 1) | (keys[:, 4] != 3)]
    means = np.take(MEANS, keys[:, 0]) + (keys[:, 0] <= 1) * (3 * (keys[:, 4] == 2) + keys[:, 3])
    return ContextSums(keys, frames * np.stack([means**0, means, means**2 + 1], 1))


def mean_of(model, unit, ends, left):
    [[pdf]] = model.tying.lookup(np.array([UNITS.index(unit)]), np.array([[0, ends, UNITS.index(left), 1]]))
    return float(model.mixtures.means[pdf, 0])


def test_the_splits_that_gain_most_come_first_and_silence_has_none():
    first, full = (tie_states(monophones(), sums(), states, 0) for states in (7, 9))
    assert_allclose([mean_of(first, "a", 0, left) for left in "ms"], [3.5, 0.5], atol=0.02)
    assert_allclose(
        [mean_of(full, "a", end, left) for left in "ms" for end in (0, 1)], [3, 4, 0, 1], atol=0.03
    )
    assert np.bincount(full.pdf_units).tolist() == [1, 4, 1, 1, 1, 1]


def test_an_unseen_context_gets_the_state_that_its_questions_lead_to():
    model = tie_states(monophones(), sums(), 7, 0, questions=[[2, 3]])
    assert mean_of(model, "a", 0, "n") == mean_of(model, "a", 0, "m") > 3


def test_no_leaf_has_too_few_frames():
    model = monophones()
    assert tie_states(model, sums(frames=1), 100, 0) is model


@pytest.mark.parametrize(("sharing", "sizes"), [(0.0, [6, 6]), (0.5, [1, 11]), ("log", [4, 8])])
def test_gaussians_are_shared_by_a_power_or_the_logarithm_of_the_counts(sharing, sizes):
    mixtures = jhmm.Mixtures.from_components([[1]] * 2, [[[0]]] * 2, [[[1]]] * 2)
    grown = jhmm.split_mixtures(mixtures, [1e3, 3e6], 12, sharing=sharing)
    assert np.bincount(grown.pdf).tolist() == sizes


def test_tied_states_inherit_their_mixtures_and_move_as_far_as_their_frames_allow():
    model = inherited(monophones(), tie_states(monophones(), sums(), 7, 0), sums())
    assert_allclose(model.mixtures.means[:, 0], [-9, 0, 0, 5, 5.2, 12, 12.2])
    count = np.array([0, 30, 0, 0, 0, 0, 0], np.float32)  # frames of mean 4 and variance 2
    offset = 4 - np.asarray(model.mixtures.centre)[None]
    seen = Moments(count, count[:, None] * offset, count[:, None] * (offset**2 + 2))
    statistics = jhmm.Statistics(seen, seen, np.zeros((2, 18), np.float32), 0.0, 30.0)
    new = MAP(model.mixtures)(model, statistics)[0].mixtures
    assert_allclose(new.means[:3, 0], [-9, 3, 0], atol=1e-5)
    assert_allclose(new.variances[:3, 0], [1, (30 * (2 + 1) + 100 * (1 + 9)) / 130, 1], rtol=1e-5)
