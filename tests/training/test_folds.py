"""Cross-validated passes on lattices."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jhmm
from jhmm.features.batches import plan_batches
from jhmm.features.utterances import Utterance, from_arrays
from jhmm.parallel.hosts import ALONE
from jhmm.training.passes.batching import Batcher
from jhmm.training.passes.competitors import Competition
from jhmm.training.passes.devices import Devices
from jhmm.training.passes.folds import assign_folds
from jhmm.training.passes.rules import collect, make_pass
from tests.examples import talk, talker

MODEL, FOLDS = talker(), 3
MMI = jhmm.MMI(0.1)


@functools.cache
def case():
    """Nine speakers, each with an offset of their own."""
    rows = [(*talk(MODEL, 5, number)[:2], number // 2) for number in range(18)]
    offsets = 0.4 * np.random.default_rng(0).normal(size=(9, 8))
    features = [(frames + offsets[speaker]).astype(np.float32) for frames, _, speaker in rows]
    utterances, _ = from_arrays(features, [row[1] for row in rows], speakers=[row[2] for row in rows])
    batcher = Batcher(MMI, MODEL, utterances, Competition(denominator="lattice"), folds=FOLDS)
    assert not any(batcher.align(batcher.cut()[0])) and not batcher.pack()
    return batcher


def fitted(batches):
    """Each pdf's mean and log variance over the frames that are aligned with it."""
    frames = np.concatenate([np.asarray(batch.features, float).reshape(-1, 8) for batch in batches])
    pdfs = np.concatenate([np.ravel(batch.labels.pdfs) for batch in batches])
    groups = [frames[pdfs == pdf] for pdf in range(21)]
    return np.array([[group.mean(0) for group in groups], [np.log(group.var(0)) for group in groups]])


def standardised(statistics, mixtures):
    """Both sides' counts, sums and sums of squares, in standard deviations about each mean."""
    sides = (side.about_means(mixtures) for side in (statistics.support, statistics.opposition))
    variances = np.asarray(mixtures.variances)
    return np.array(
        [np.column_stack([s.occupancy, s.first / np.sqrt(variances), s.second / variances]) for s in sides]
    )


def test_each_fold_is_scored_by_the_model_less_what_ml_learns_from_it():
    batcher, acoustic = case(), MODEL.acoustic
    batches, old, expected = list(batcher.short), acoustic.mixtures, 0
    speakers = [
        {int(batcher.utterances[row].speaker) for row in b.index.tolist() if row >= 0} for b in batches
    ]
    folds = [{speaker % FOLDS for speaker in group} for group in speakers]
    assert set(map(len, folds)) == {1}
    objectives = {}
    for fold in range(FOLDS):
        rows = [row for row, found in enumerate(folds) if fold in found]
        change = fitted([batch for row, batch in enumerate(batches) if row not in rows]) - fitted(batches)
        means, log_variances = jax.device_put((np.array([old.means, old.log_variances]) + change).astype("f"))
        mixtures = dataclasses.replace(old, means=means, log_variances=log_variances)
        statistics, found = collect(MMI, acoustic.with_mixtures(mixtures), [batches[row] for row in rows])
        expected += standardised(statistics, mixtures)
        objectives.update(zip(rows, found, strict=True))
    total, found = batcher.folds(acoustic).collect(functools.partial(collect, MMI), acoustic, batches)
    assert_allclose(standardised(total, old), expected, rtol=1e-3, atol=1e-3)
    assert_allclose(np.hstack(found), np.hstack([objectives[row] for row in range(len(batches))]), atol=1e-3)
    plain = standardised(collect(MMI, acoustic, batches)[0], old)
    assert np.abs(plain - expected).max() > 0.1


def test_two_devices_take_the_step_that_one_does():
    batcher, acoustic, update = case(), MODEL.acoustic, jhmm.EBW(smoothing=10.0, pooling=0.15)
    one, two = (
        make_pass(MMI, update, batcher.short, acoustic, 0, Devices(count), batcher.folds(acoustic))(acoustic)
        for count in (1, 2)
    )
    assert np.abs(one.model.mixtures.means - acoustic.mixtures.means).max() > 0.01
    assert_allclose(two.model.mixtures.means, one.model.mixtures.means, atol=1e-4)


def test_nothing_is_taken_out_of_a_model_of_other_data():
    mixtures = dataclasses.replace(MODEL.acoustic.mixtures, means=MODEL.acoustic.mixtures.means + 1)
    assert case().folds(MODEL.acoustic.with_mixtures(mixtures)) is None


@pytest.mark.parametrize(("speakers", "whole"), [(8, True), (2, False)])
def test_folds_are_of_whole_speakers_unless_those_are_few(speakers, whole):
    utterances = [Utterance(f"{n:02}", np.zeros((1, 1)), speaker=str(n * speakers // 32)) for n in range(32)]
    folds = assign_folds(utterances, 4, ALONE)
    assert np.bincount(folds).tolist() == [8] * 4
    assert all(len(set(group)) == 1 for group in folds.reshape(speakers, -1)) == whole


@pytest.mark.parametrize("backend", ["cpu", "dense"])
def test_no_batch_has_two_folds_and_no_utterance_is_lost(backend):
    random = np.random.default_rng(0)
    lengths, states, folds = random.integers([20, 10, 0], [900, 200, 5], (200, 3)).T
    groups = plan_batches(lengths, states, backend=backend, apart=folds)
    batches = [lanes[lanes >= 0] for group in groups for lanes in group.rows]
    assert sorted(np.hstack(batches)) == list(range(200))
    assert {len(set(folds[lanes])) for lanes in batches} == {1}


def test_folds_without_lattices_are_refused():
    features, words, _ = talk(MODEL, 5)
    with pytest.raises(jhmm.JhmmError, match="only to training on lattices"):
        jhmm.fit([features], [words], init=MODEL, criterion=MMI, update=jhmm.EBW(folds=4))
    with pytest.raises(jhmm.JhmmError, match="whole number"):
        jhmm.EBW(folds=2.5)
