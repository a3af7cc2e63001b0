"""References that are held near an alignment, against the whole graphs."""

import dataclasses

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jhmm
from jhmm.lattices.numerators import spans_near
from jhmm.training.passes import batching
from tests.examples import talk, talker


def test_a_state_beside_the_path_has_the_frames_of_what_it_could_replace():
    # 1, then 2 or both 3 and 4, then 5. State 6 may come before the end.
    source, target = np.array([[0, 1, 1, 3, 2, 4, 5, 5, 6], [1, 2, 3, 4, 5, 5, 0, 6, 0]])
    spans = spans_near(np.repeat([1, 2, 5], [2, 3, 4]), source, target, 7)
    assert list(zip(*spans, strict=True)) == [
        (1, 0, 2),
        (2, 2, 5),
        (3, 0, 9),
        (4, 0, 9),
        (5, 5, 9),
        (6, 5, 9),
    ]


@pytest.mark.parametrize(("criterion", "update"), [(jhmm.MMI(), None), (jhmm.MCMI(), optax.sgd(3.0))])
def test_training_on_held_references_gives_the_model_that_whole_ones_do(monkeypatch, criterion, update):
    truth = talker()
    features, texts, _ = zip(*(talk(truth, 25, seed) for seed in range(4)), strict=True)
    old = truth.acoustic.mixtures
    blurred = dataclasses.replace(
        old, means=old.means + 0.9 * np.random.default_rng(0).normal(size=(21, 8)).astype("f")
    )
    start, held = dataclasses.replace(truth, acoustic=truth.acoustic.with_mixtures(blurred)), []
    near_alignments = batching.near_alignments
    monkeypatch.setattr(batching, "near_alignments", lambda *given: held.append(1) or near_alignments(*given))

    def trained():
        model = jhmm.fit(features, texts, criterion=criterion, update=update, iterations=1, init=start)
        return jax.device_get(model.acoustic.mixtures.means)

    found = trained()
    monkeypatch.setattr(batching, "WORTH_HOLDING", 10**6)
    expected = trained()
    assert held == [1] and np.abs(expected - blurred.means).max() > 0.05
    assert_allclose(found, expected, atol=1e-3)
