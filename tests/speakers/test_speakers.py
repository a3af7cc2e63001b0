"""Training and decoding with speakers who each distort the features in their own way."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jhmm
from jhmm.alignment.supervision import ROWS, Supervision, blocks
from jhmm.decoding.decoder import SearchWeights
from jhmm.decoding.raw_lattices import RawLattice, pdf_posteriors
from jhmm.features.stored import TransformedFeatures
from jhmm.features.utterances import from_arrays
from jhmm.speakers.two_pass import by_transcripts
from tests.examples import talk, talker

MODEL = dataclasses.replace(talker(), word_weights=SearchWeights(1.0))


@functools.cache
def voices(first, count, each=16):
    """Features, transcripts, speakers, and the features before the distortion."""
    rows = []
    for speaker in range(first, first + count):
        random = np.random.default_rng(speaker)
        matrix, offset = np.eye(8) + 0.26 * random.normal(size=(8, 8)), 0.6 * random.normal(size=8)
        for number in range(each):
            frames, words, _ = talk(MODEL, 5, 1000 * speaker + number)
            rows.append(((frames @ matrix + offset).astype(np.float32), words, speaker, frames))
    return tuple(map(list, zip(*rows, strict=True)))


def errors(model, **options):
    features, texts, speakers, _ = voices(50, 3)
    return jhmm.error_rate(texts, jhmm.decode(model, features, speakers=speakers, **options)).rate


@pytest.fixture(scope="module")
def sat():
    features, texts, speakers, _ = voices(0, 6)
    options = {"lda_mllt": jhmm.LDA(1, 10), "sat": True, "gaussians": 1, "iterations": 4}
    return jhmm.fit(features, texts, init=MODEL, speakers=speakers, dev=voices(20, 3)[:3], **options)


@pytest.mark.parametrize(
    ("adapt", "search"),
    [
        ("fmllr", "exact"),
        (jhmm.Adaptation("mllr", classes=1), "exact"),
        ("both", "beam"),
        (jhmm.Adaptation("fmllr", supervision="lattice"), "exact"),
    ],
)
def test_a_second_pass_removes_errors(adapt, search):
    before = errors(MODEL)
    assert before > 8 and errors(MODEL, adapt=adapt, search=search) < 0.7 * before


def test_sat_adapts_by_default_and_survives_saving(sat, tmp_path):
    assert sat.transforms.names == ["lda-mllt", "sat"] and sat.acoustic.mixtures.dim == 10
    assert errors(sat) < 0.7 * errors(sat, adapt="none")
    jhmm.save(sat, tmp_path)
    again = jhmm.load(tmp_path)
    assert jax.tree.structure(again) == jax.tree.structure(sat)
    assert all(map(np.array_equal, jax.tree.leaves(again), jax.tree.leaves(sat)))
    features, texts, speakers, _ = voices(50, 3)
    adapted, plain = (
        jhmm.align(sat, features, texts, speakers=speakers, adapt=method) for method in (None, "none")
    )
    assert np.mean([alignment.confidences.mean() for alignment in adapted]) > np.mean(
        [a.confidences.mean() for a in plain]
    )
    lattices = jhmm.make_lattices(sat, features, speakers=speakers, beams=jhmm.Beams(30))
    assert [lattice.best() for lattice in lattices] == jhmm.decode(sat, features, speakers=speakers)


def test_sat_brings_speakers_who_say_the_same_to_the_same_features(sat):
    _, texts, _, clean = voices(50, 1, 48)
    other = [utterance @ (np.eye(8) + 0.1 * np.tri(8, dtype=np.float32)) + 0.5 for utterance in clean]
    one, two = (
        jhmm.transform_features(sat, features, texts, speakers=[0] * 48) for features in (clean, other)
    )
    plain = dataclasses.replace(sat, transforms=dataclasses.replace(sat.transforms, sat=None))
    before = np.vstack(jhmm.transform_features(plain, clean)) - np.vstack(
        jhmm.transform_features(plain, other)
    )
    assert np.mean((np.vstack(one) - np.vstack(two)) ** 2) < 0.2 * np.mean(before**2)


def test_a_criterion_trains_on_top_of_sat_and_leaves_the_transforms(sat):
    features, texts, speakers, _ = voices(0, 6)
    mmi = jhmm.fit(features, texts, init=sat, speakers=speakers, sat=True, criterion=jhmm.MMI(), iterations=2)
    assert mmi.log[-1].objective > mmi.log[-2].objective and len(mmi.log) == len(sat.log) + 2
    assert all(map(np.array_equal, jax.tree.leaves(mmi.transforms), jax.tree.leaves(sat.transforms)))
    assert errors(mmi) < errors(sat, adapt="none")


@pytest.mark.parametrize("method", ["mllr", "map", "both"])
def test_supervised_adaptation_suits_the_speakers_other_speech(method):
    features, texts, _, _ = voices(51, 1, 48)
    model = jhmm.adapt(MODEL, features[16:], texts[16:], method=method)
    before, after = (
        jhmm.error_rate(texts[:16], jhmm.decode(recognizer, features[:16])).rate
        for recognizer in (MODEL, model)
    )
    assert after < 0.6 * before


@pytest.mark.parametrize("method", ["fmllr", "mllr"])
def test_speakers_with_too_little_or_singular_speech_fall_back_and_are_listed(method, caplog):
    features, _, speakers, _ = voices(50, 1)
    silence, stuck = MODEL.acoustic.sample(["sil"] * 30, 0)[0], [np.tile(features[0][3], (60, 1))] * 5
    given = [*features, features[0][:40], silence, features[0][:1], *stuck]
    names = [*speakers, "brief", "silent", "instant", *["stuck"] * 5]
    found = jhmm.decode(MODEL, given, speakers=names, adapt=method)
    assert "so none is used: brief, silent, instant" in caplog.text and "stuck" in caplog.text
    assert found[16:19] == jhmm.decode(MODEL, given)[16:19] and "50" not in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adapt": "vtln"}, "must be 'none' or"),
        ({"adapt": jhmm.Adaptation(form="block")}, "need a method"),
        ({"adapt": jhmm.Adaptation("fmllr", classes=2)}, "options of MLLR"),
        ({"speakers": ["a"]}, "one for each"),
    ],
)
def test_options_that_would_do_nothing_are_refused(options, message):
    with pytest.raises(jhmm.JhmmError, match=message):
        jhmm.decode(MODEL, voices(50, 1)[0], **options)


def test_slices_of_transformed_features_are_those_of_the_whole():
    random = np.random.default_rng(0)
    frames, matrix = random.normal(size=(20, 3)), random.normal(size=(4, 10))
    padded = np.pad(frames[:, :2], ((2, 2), (0, 0)), "edge")
    expected = np.array([matrix @ padded[t : t + 5].ravel() + 1 for t in range(20)])
    features = TransformedFeatures(frames, jhmm.Affine(matrix, np.ones(4)), 2, 2)
    for start, end in ((0, 20), (1, 4), (7, 19), (18, 40)):
        assert_allclose(features[start:end], expected[start:end])
    assert_allclose(features.excerpt(5, 12)[2:], expected[7:12])


def test_blocks_hold_each_weighted_frame_once():
    lengths = [3, 5000, 0, 700]
    paths = [np.where(np.arange(n) % 7 == 0, -1, np.arange(n) % 5) for n in lengths]
    items = [(Supervision.of_path(path, 2), np.arange(len(path))[:, None]) for path in paths]
    pdfs, weights, frames = map(np.concatenate, zip(*blocks(items), strict=True))
    expected = np.concatenate([np.flatnonzero(path >= 0) for path in paths])
    assert len(pdfs) % ROWS == 0 and weights.sum() == 2 * len(expected)
    assert np.array_equal(frames[weights > 0, 0], expected) and (pdfs == frames[:, 0] % 5).all()


def test_a_lattices_posteriors_are_its_paths_shares():
    """Two paths of two frames, with weights 3 and 1. The second crosses an arc that takes no time."""
    arcs = np.array([[0, 1, 4], [0, 2, 5], [1, 4, 6], [2, 3, -1], [3, 4, 6]])
    cost = -np.log([3, 2, 1, 0.5, 1])
    frames, pdfs, shares = pdf_posteriors(RawLattice(np.array([4]), *arcs.T, cost))
    assert (frames.tolist(), pdfs.tolist()) == ([0, 0, 1], [4, 5, 6])
    assert_allclose(shares, [0.75, 0.25, 1])


def test_mllr_leaves_a_discriminative_change_in_the_gaussians(sat):
    """The change is one that MLLR could undo. Only the log says which kind of training made it."""
    features, texts, speakers, _ = voices(50, 1)
    utterances, mixtures = from_arrays(features, texts, speakers=speakers)[0], sat.acoustic.mixtures
    moved = sat.acoustic.with_mixtures(dataclasses.replace(mixtures, means=mixtures.means + 0.2))

    def means(model):
        return by_transcripts(model, utterances, "both").models(0).mixtures.means

    for criterion, left in {"MMI": 0.2, "ML": 0.0}.items():
        log = (*sat.log, dataclasses.replace(sat.log[-1], criterion=criterion))
        change = means(dataclasses.replace(sat, acoustic=moved, log=log)) - means(sat)
        assert abs(change.mean() - left) < 0.04


def test_more_ml_training_moves_the_ml_gaussians_and_mmi_does_not(sat):
    features, texts, speakers, _ = voices(50, 3)
    for criterion in (jhmm.ML(), jhmm.MMI()):
        new = jhmm.fit(features, texts, init=sat, speakers=speakers, criterion=criterion, iterations=1)
        assert np.abs(new.acoustic.mixtures.means - sat.acoustic.mixtures.means).max() > 1e-3
        expected = (sat if criterion.discriminative else new).acoustic.mixtures
        assert_allclose(new.transforms.sat.adapted.means, expected.means, atol=1e-5)
