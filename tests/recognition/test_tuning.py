import dataclasses
import functools

import numpy as np
import pytest

import jhmm
from jhmm.backends.choice import choose_backend
from jhmm.decoding.decoder import SearchWeights
from jhmm.features.utterances import Utterance
from jhmm.graphs.builders import UnitLoop, WordLoop
from jhmm.recognition import tuning
from tests.examples import talk, talker

BACKEND = choose_backend()


@functools.cache
def echoing(count):
    """Noisy speech whose frames come three times each, so that their scores claim too much."""
    model, random, utterances = talker(), np.random.default_rng(0), []
    words = model.lexicon.words
    texts = [[words[(start + 7 * step) % len(words)] for step in range(5)] for start in range(count)]
    for number, text in enumerate(texts):
        frames = model.acoustic.sample(model.lexicon.spell(text), random)[0]
        frames = (frames + 2.5 * random.normal(size=frames.shape)).astype(np.float32).repeat(3, 0)
        utterances.append(Utterance(str(number), frames, tuple(text), str(number % 4)))
    weights = SearchWeights(4.0)
    return dataclasses.replace(model, word_lm=jhmm.NGram.estimate(texts), word_weights=weights), utterances


def exact_errors(model, utterances):
    found = jhmm.decode(model, [utterance.features for utterance in utterances], search="exact")
    return jhmm.error_rate([utterance.words for utterance in utterances], found).rate


@pytest.fixture
def lattices(monkeypatch):
    monkeypatch.setattr(tuning, "EXACT_COST", 0)


def test_lattices_lead_far_from_the_start_to_weights_that_exact_search_confirms(lattices, monkeypatch):
    monkeypatch.setattr(tuning, "PILOT_FRAMES", 2000)
    model, utterances = echoing(60)
    tuned, [rate] = tuning.tuned(model, utterances, [WordLoop(model.lexicon, model.word_lm)], BACKEND)
    assert tuned.word_weights.lm_weight > 10 and tuned.unit_weights == model.unit_weights
    assert rate == pytest.approx(exact_errors(tuned, utterances), abs=1)
    assert rate < exact_errors(model, utterances) / 2


def test_a_narrow_dip_in_the_errors_does_not_draw_the_weights_from_the_bottom_of_a_wide_one():
    points = np.mgrid[-7:8, -4:5].reshape(2, -1).T
    errors = 600 + 0.5 * ((points - [-2, 1]) ** 2).sum(1)
    errors[(np.abs(points - [3, -1]) <= 1).all(1)] -= 20
    assert points[errors.argmin()][0] > 0
    assert np.abs(points[tuning._trend(points, errors).argmin()] - [-2, 1]).max() <= 1


def test_a_set_without_errors_leaves_the_weights_alone(lattices):
    model = dataclasses.replace(talker(), word_weights=SearchWeights(4.0))
    frames, words, _ = talk(model, 3)
    loops = [WordLoop(model.lexicon, model.word_lm)]
    tuned, rates = tuning.tuned(model, [Utterance("one", frames, tuple(words))], loops, BACKEND)
    assert (tuned.word_weights, rates) == (model.word_weights, [0])


def test_an_unknown_word_is_an_error_among_words_and_is_left_out_among_units():
    model = talker()
    frames, words, _ = talk(model, 3)
    utterances = [Utterance("one", frames, (words[0], "zebra", *words[1:]))]
    of_words = tuning.DevSet(model.acoustic, WordLoop(model.lexicon, model.word_lm), utterances, BACKEND)
    assert of_words.errors(model.acoustic, [SearchWeights(4.0)]) == [25]
    of_units = tuning.DevSet(model.acoustic, UnitLoop(model.lexicon, model.unit_lm), utterances, BACKEND)
    assert of_units.references == [list("".join(words))]


def test_a_sample_has_few_speakers_with_enough_speech_each():
    utterances = [Utterance(str(n), np.zeros((1000, 1)), (), str(n % 50)) for n in range(500)]
    speakers = [utterance.speaker for utterance in tuning._of_some_speakers(utterances, 30_000)]
    assert np.unique(speakers, return_counts=True)[1].tolist() == [6] * 5
