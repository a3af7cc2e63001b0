"""Recipes, their plans, and the stages that keep an alignment."""

import dataclasses
import inspect
import subprocess
import sys

import numpy as np
import pytest

import jhmm
from jhmm.alignment.supervision import Supervision
from jhmm.features.utterances import Utterance
from jhmm.io.records import checksum
from jhmm.parallel.hosts import ALONE
from jhmm.training.passes.aligned import SortedFrames
from jhmm.training.progress import Progress
from tests.command import run
from tests.examples import TONE_WORDS, in_context, talk, write_tones
from tests.speakers.test_speakers import MODEL, errors, voices

SAT = jhmm.Recipe(context="triphone", lda_mllt=True, sat=True)
HOUR = 360_000


@pytest.mark.parametrize(
    ("recipe", "hours", "init", "names"),
    [
        (SAT, 5, None, "FlatStart TieStates LdaMllt Sat Tune"),
        (jhmm.Recipe.best(), 5, None, "FlatStart TieStates LdaMllt Sat Tune Refine Tune"),
        (jhmm.Recipe.best(jhmm.ML(), sat=False), 5, None, "FlatStart TieStates LdaMllt Tune"),
        (SAT, 1, None, "FlatStart Mixup LearnTransforms AdaptToContexts FirstPass Tune"),
        (dataclasses.replace(SAT, passes="aligned"), 1, MODEL, "TieStates LdaMllt Sat Tune"),
        (jhmm.Recipe(context="triphone"), 5, None, "FlatStart TieStates Tune"),
        (
            jhmm.Recipe(jhmm.ML(beam=np.inf), context="triphone"),
            5,
            None,
            "FlatStart Mixup AdaptToContexts Tune",
        ),
        (jhmm.Recipe(jhmm.MMI()), 5, None, "FlatStart Monophones Refine Tune"),
        (jhmm.Recipe(jhmm.MMI()), 5, MODEL, "Refine Tune"),
        (jhmm.Recipe(gaussians=2), 5, MODEL, "Mixup Tune"),
        (jhmm.Recipe(sat=True), 5, in_context(MODEL, 1), "Sat Tune"),
    ],
)
def test_the_recipe_and_the_amount_of_data_decide_the_stages(recipe, hours, init, names):
    assert [stage.name for stage in jhmm.plan(recipe, hours * HOUR, init=init, dev="dev")] == names.split()
    assert [stage.name for stage in jhmm.plan(recipe, hours * HOUR, init=init)] == [*names.split(), "Refit"]


def test_an_option_is_declared_once_and_the_help_needs_no_jax():
    script = (
        "import sys, jhmm.cli.main as cli; cli.main(['train', '--help']); assert 'jax' not in sys.modules"
    )
    text = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "--passes" in text and "--no-refit" in text
    assert inspect.signature(jhmm.fit).parameters["sharing"].default == jhmm.Recipe().sharing
    assert "passes: While mixtures grow" in jhmm.fit.__doc__ and "passes: While" in jhmm.Recipe.__doc__
    with pytest.raises(TypeError, match="gausians"):
        jhmm.fit([], [], gausians=2)
    with pytest.raises(jhmm.JhmmError, match="passes must be 'aligned' or 'search'"):
        jhmm.Recipe(passes="viterbi")


def test_the_time_left_follows_the_pace_so_far(monkeypatch, caplog):
    class Minutes(jhmm.Refine):
        def seconds(self, frames):
            return 600

    clock = [0]
    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    monkeypatch.setattr("jhmm.training.progress.TRUST", 1e-9)
    caplog.set_level("INFO", "jhmm")
    (progress := Progress()).begin([Minutes()] * 4, 1)
    progress.enter(0)
    clock[0] = 1200
    progress.enter(1)
    assert (
        "1 of 4, Minutes: about 40 min left" in caplog.text and "2 of 4, Minutes: about 60 min" in caplog.text
    )


def aligned(**options):
    features, texts, speakers, _ = voices(0, 6)
    recipe = {"context": "triphone", "lda_mllt": jhmm.LDA(1, 10), "sat": True, "passes": "aligned"}
    sizes = {"tied_states": 30, "gaussians": 2, "iterations": 10}
    return jhmm.fit(features, texts, init=MODEL, speakers=speakers, **recipe | sizes | options)


@pytest.fixture(scope="module")
def whole():
    seen = []
    return aligned(callback=lambda line, model: seen.append((line, model.acoustic.mixtures))), seen


def test_aligned_passes_learn_transforms_on_tied_states_and_report_each_iteration(whole):
    model, seen = whole
    assert model.transforms.names == ["lda-mllt", "sat"] and model.acoustic.mixtures.num_pdfs == 30
    assert errors(model) < 0.7 * errors(model, adapt="none")
    assert [line for line, _ in seen] == list(model.log) and model.log[-1].kept
    assert all(line.gaussians == len(mixtures.pdf) for line, mixtures in seen)
    assert checksum(seen[-1][1]) == checksum(model.acoustic.mixtures)
    assert model.log[-1].objective > model.log[-2].objective > model.log[-9].objective


def test_aligned_passes_resume_to_the_same_model(whole, tmp_path):
    def stop(line, model):
        if len(model.log) == len(whole[0].log) - 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        aligned(out=tmp_path, callback=stop)
    assert (tmp_path / "checkpoints/step-3_Sat-1").exists()
    seen = []
    assert checksum(aligned(out=tmp_path, callback=lambda *both: seen.append(both))) == checksum(whole[0])
    assert 0 < len(seen) < 10


def test_frames_on_disk_and_in_several_shards_give_the_same_statistics(monkeypatch):

    samples = [MODEL.acoustic.sample(list("abcdefghij") * 3, seed) for seed in range(4)]
    found, heard = [Supervision.of_path(pdfs) for _, pdfs in samples], [Utterance("", f) for f, _ in samples]
    monkeypatch.setattr("jhmm.training.passes.aligned.SHARD", 300)
    statistics = SortedFrames(found, heard, ALONE, memory=0).statistics(MODEL.acoustic)
    counts = np.bincount(np.concatenate([pdfs for _, pdfs in samples]), minlength=21)
    np.testing.assert_allclose(statistics.support.occupancy, counts, rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"gaussians": 1, "iterations": 10},
        {"gaussians": 1, "iterations": 6, "passes": "aligned"},
        {"init": MODEL, "criterion": jhmm.MMI(), "iterations": 1},
        {"init": MODEL, "criterion": jhmm.MMI(), "iterations": 1, "denominator": "lattice"},
    ],
    ids=["search", "aligned", "mmi", "lattices"],
)
def test_an_unknown_word_in_every_utterance_costs_none_and_gets_one_warning(options, caplog):
    features, texts, _ = zip(*(talk(MODEL, 10, seed) for seed in range(70)), strict=True)
    pauses = [MODEL.acoustic.sample(["sil"] * 4, seed)[0] for seed in range(71)]  # A flat start expects them.
    features = [np.vstack([pauses[n], frames, pauses[n + 1]]) for n, frames in enumerate(features)]
    typed = [[*words[:4], "zzz", *words[5:]] for words in texts]
    start = {} if "init" in options else {"lexicon": MODEL.lexicon, "states": 2, "silence_states": 1}
    model = jhmm.fit(features[:60], typed[:60], dev=(features[60:], typed[60:]), **start | options)
    assert caplog.text.count("No pronunciation") == 1 and "70 times in 70 utterances" in caplog.text
    assert "Left out" not in caplog.text and "zzz" not in model.word_lm.words
    assert jhmm.error_rate(texts[60:], jhmm.decode(model, features[60:], lm_weight=1.0)).rate < 5


def test_a_lexicon_that_lacks_most_words_is_an_error():
    frames, words, _ = talk(MODEL, 4)
    with pytest.raises(jhmm.JhmmError, match="No pronunciation for x, y, z"):
        jhmm.fit([frames], [[words[0], "x", "y", "z"]], init=MODEL)


@pytest.fixture(scope="module")
def tones(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tones")
    write_tones(folder / "train", 40)
    (folder / "lexicon").write_text("".join(f"{w} {' '.join(p)}\n" for w, p in TONE_WORDS.items()))
    return folder


def test_python_trains_what_the_command_does_and_runs_a_users_stage(tones):
    options = "--lexicon", tones / "lexicon", "--gaussians", 1, "--iterations", 4
    printed = run("train", tones / "train", *options, "--out", tones / "command").err
    assert printed.index("The plan:\n  1. FlatStart") < printed.index("Stage 2 of 4, Mixup: about")

    class Count(jhmm.Stage):
        def run(self, model, data, session):
            counted.append(len(data.heard))
            return model

    counted, recipe, corpus = [], jhmm.Recipe(gaussians=1, iterations=4), jhmm.read_corpus(tones / "train")
    model = jhmm.train(
        corpus, recipe, lexicon=tones / "lexicon", stages=[*jhmm.plan(recipe, corpus), Count()]
    )
    assert checksum(model) == checksum(jhmm.load(tones / "command")) and counted == [36]


def test_a_model_fitted_to_a_corpuss_arrays_serves_the_commands(tones):
    arrays = jhmm.load_corpus(tones / "train")
    options = {"silence": True, "gaussians": 1, "iterations": 6, "states": 4}
    jhmm.fit(arrays.features, arrays.transcripts, out=tones / "arrays", **options)
    run("decode", tones / "arrays", tones / "train", "--out", tones / "hyp")
    assert [line.split()[1:] for line in (tones / "hyp").read_text().splitlines()] == arrays.transcripts


def test_held_out_speakers_reach_the_model_and_later_training_starts_without_them(tones):
    corpus, recipe = jhmm.read_corpus(tones / "train"), jhmm.Recipe(gaussians=1, iterations=8)
    options = {"lexicon": tones / "lexicon"}
    jhmm.train(corpus, recipe, jhmm.Runtime(out=tones / "refitted"), **options)
    refitted, without = (
        jhmm.load(tones / "refitted"),
        jhmm.train(corpus, dataclasses.replace(recipe, refit=False), **options),
    )
    held = corpus.subset(speakers=refitted.before_refit.speakers)

    def score(model):
        return sum(found.score for found in jhmm.align_corpus(model, held).alignments.values())

    assert len(held) == 4 and score(refitted) > score(without)
    later = jhmm.Recipe(jhmm.MMI(), iterations=1, keep="last")
    one, other = (jhmm.train(corpus, later, init=model) for model in (refitted, without))
    assert checksum(one) == checksum(other) and one.before_refit

    changed = jhmm.adapt(refitted, *jhmm.load_corpus(held, refitted)[:2], method="map")
    starts = []

    class Note(jhmm.Stage):
        def run(self, model, data, session):
            starts.append(checksum(model.acoustic))
            return model

    jhmm.train(corpus, init=changed, stages=[Note()])
    jhmm.train(corpus, init=refitted, dev=held, stages=[Note()])
    assert starts == [checksum(changed.acoustic), checksum(refitted.acoustic)]
