"""The published forms that gain little on speech, on made-up data that has the faults which they address."""

import numpy as np
import pytest

import jhmm
from jhmm.training.passes.rules import make_pass

CORNERS = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])


def draw(seed):
    """Four labels. Two features tell them well, and eight are copies of two that tell them badly."""
    random = np.random.default_rng(seed)
    labels = np.cumsum(random.integers(1, 4, (16, 20)), 1) % 4
    means = CORNERS[np.repeat(labels, 3, 1)]
    good, poor = means + random.normal(size=means.shape), means + 2 * random.normal(size=means.shape)
    copies = np.tile(poor, 4) + 0.1 * random.normal(size=(16, 60, 8))
    return list(np.concatenate([good, copies], 2)), labels.tolist()


@pytest.fixture(scope="module")
def ml():
    return jhmm.fit(*draw(0), states=1, gaussians=1)


def trained(ml, name, iterations):
    criterion, update = jhmm.as_published(name)
    model = ml.acoustic
    run = make_pass(criterion, update, jhmm.make_batches(ml, *draw(0), criterion), model, 0)
    for _ in range(iterations):
        model = run(model).model
    return model


def on_new_frames(model):
    """Each frame's score in its own state, and the share of frames on which another scores higher."""
    features, labels = draw(1)
    right = np.repeat([model.units.index(str(label)) for label in np.ravel(labels)], 3)
    scores = np.asarray(model.scores(np.concatenate(features, dtype=np.float32)))
    return scores[np.arange(len(right)), right], np.mean(scores.argmax(1) != right)


def test_mcmi_turns_down_the_features_that_a_diagonal_model_counts_several_times(ml):
    model = trained(ml, "mcmi", 4)
    weights = np.asarray(model.weighting.dimensions)
    assert weights[:, :2].min() > 1 > weights[:, 2:].max()
    assert on_new_frames(model)[1] < 0.85 * on_new_frames(ml.acoustic)[1]


def test_mde_narrows_the_scores_by_turning_all_features_down_alike(ml):
    model = trained(ml, "mde", 4)
    (before, errors), (after, new_errors) = on_new_frames(ml.acoustic), on_new_frames(model)
    weights = np.asarray(model.weighting.dimensions)
    assert after.std() < 0.75 * before.std() and np.ptp(weights) < 0.01
    assert abs(new_errors - errors) < 0.02 * errors


def test_mars_moves_a_boundary_that_skewed_classes_misplace():
    # One class ends sharply at 0 and has a long tail away from the other, so its Gaussian is too wide.
    def skewed(seed):
        random = np.random.default_rng(seed)
        frames = np.r_[-random.exponential(2, 1000), random.normal(0.7, 0.5, 1000)]
        return list(frames.reshape(20, 100, 1)), [[0]] * 10 + [[1]] * 10

    def errors(model):
        scores = np.asarray(model.acoustic.scores(np.concatenate(skewed(1)[0], dtype=np.float32)))
        return np.mean(scores.argmax(1) != np.repeat([0, 1], 1000))

    ml, (criterion, update) = jhmm.fit(*skewed(0), states=1, gaussians=1), jhmm.as_published("mars")
    mars = jhmm.fit(*skewed(0), init=ml, criterion=criterion, update=update, iterations=1)
    assert errors(mars) < 0.9 * errors(ml)
