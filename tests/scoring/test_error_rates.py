"""Long transcripts, and intervals from few utterances."""

import math

import kaldialign
import numpy as np
import pytest
from scipy.stats import binom

import jhmm
from jhmm.scoring import edit_distance
from jhmm.scoring.error_rates import count_errors
from tests.command import report, run


def kaldi_counts(reference, hypothesis):
    edits = kaldialign.edit_distance(reference, hypothesis)
    return [edits["sub"], edits["del"], edits["ins"], len(reference)]


def garbled(random, words, vocabulary, rate):
    """With substitutions, and runs of deleted and inserted words."""
    result = [word if random.random() > rate else int(random.integers(vocabulary)) for word in words]
    for _ in range(random.integers(6)):
        place, (cut, added) = random.integers(len(result) + 1), random.integers(len(words) // 4 + 2, size=2)
        result[place : place + cut * random.integers(2)] = random.integers(vocabulary, size=added).tolist()
    return result


@pytest.mark.parametrize(("block", "margin"), [(1, 0), (3, 1), (8, 4), (512, 1024)])
def test_each_kind_of_error_is_counted_as_kaldi_does_however_narrow_the_band(monkeypatch, block, margin):
    monkeypatch.setattr(edit_distance, "BLOCK", block)
    monkeypatch.setattr(edit_distance, "FIRST_MARGIN", margin)
    random = np.random.default_rng(block)
    for _ in range(400):
        vocabulary = random.choice([2, 3, 30])
        first = random.integers(vocabulary, size=random.integers(70)).tolist()
        second = garbled(random, first, vocabulary, random.choice([0, 0.2, 1]))
        for pair in ((first, second), (second, first), (first, [])):
            assert edit_distance.locate_errors(*pair).sum(0).tolist() == kaldi_counts(*pair)


def test_a_long_transcript_has_kaldis_counts():
    random = np.random.default_rng(0)
    reference = random.integers(300, size=5000).tolist()
    hypothesis = garbled(random, reference, 300, 0.6)
    assert count_errors([reference], [hypothesis]).tolist() == [kaldi_counts(reference, hypothesis)]


def test_one_recording_gets_the_binomials_interval_from_blocks_of_words():
    words, wrong = [f"w{n}" for n in range(10_000)], np.random.default_rng(0).random(10_000) < 0.2
    errors = jhmm.error_rate([words], [np.where(wrong, "x", words)])
    assert errors.interval == pytest.approx(binom.ppf([0.025, 0.975], 10_000, wrong.mean()) / 100, abs=0.15)
    assert "from 100 blocks of words" in str(errors)


def test_errors_in_one_stretch_are_as_uncertain_as_one_block():
    words = [f"w{n}" for n in range(400)]
    right, wrong = (jhmm.error_rate([words], [said]) for said in (words, ["x"] * 20 + words[20:]))
    assert wrong.interval == pytest.approx(binom.ppf([0.025, 0.975], 20, 1 / 20) * 5)
    assert right.probability_better(wrong) == pytest.approx(1 - 0.95**20 / 2, abs=0.01)


def test_ten_words_have_no_interval_and_no_winner(tmp_path):
    ref, one, two = (tmp_path / name for name in ("ref", "one", "two"))
    for path, end in ((ref, "i j"), (one, "i x"), (two, "x x")):
        path.write_text(f"u a b c d e f g h {end}\n")
    found = report("score", ref, one, "--against", two)
    assert (found["rate"], found["interval"], found["probability_better"]) == (10, None, None)
    shown = run("score", ref, one, "--against", two)
    assert "too few utterances for an interval" in shown.out and "nan" not in shown.out.split()
    assert "Probability" not in shown.out and "too little to resample" in shown.err
    assert all(map(math.isnan, jhmm.error_rate(["a b"], ["a"]).interval))


def test_a_gains_interval_is_that_of_the_utterances_on_which_two_systems_differ():
    """Each of 400 utterances has one error, and the better system mends 100 of them: a binomial share."""
    truth = ["a b"] * 400
    worse, better = (jhmm.error_rate(truth, ["a b"] * mended + ["a"] * (400 - mended)) for mended in (0, 100))
    reach = 1.96 * (0.25 * 0.75 / 400) ** 0.5
    assert better.gain_interval(worse) == pytest.approx((0.25 - reach, 0.25 + reach), abs=0.004)
    assert better.gain_interval(better) == (0, 0)
