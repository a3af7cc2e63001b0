import dataclasses
import json
from types import SimpleNamespace

import pytest

import jhmm
from experiments import page
from experiments.harness.corpora import for_phones, read_corpus
from experiments.harness.report import Report
from experiments.harness.study import Outcome, Study, System
from experiments.harness.tables import Table
from jhmm.recognizer import Iteration
from tests.experiments import trees


def speakers(recordings):
    return sorted({recording.speaker for recording in recordings})


def test_timit_has_the_core_test_set_and_no_sentence_that_everyone_reads(tmp_path):
    corpus = read_corpus(trees.timit(tmp_path))
    assert (speakers(corpus.dev), speakers(corpus.test), len(corpus.train)) == (["faks0"], ["mdab0"], 4 * 8)
    assert {phone for recording in corpus.train for phone in recording.words} == {
        "q",
        *trees.TIMIT_PHONES.values(),
    }


def test_tidigits_has_adults_whose_file_names_spell_their_words(tmp_path):
    corpus, names = read_corpus(trees.tidigits(tmp_path)), {"1": "one", "2": "two", "z": "zero", "o": "oh"}
    assert (speakers(corpus.dev), speakers(corpus.test)) == (["man-aa"], ["woman-ff"])
    assert all(
        recording.words == [names[digit] for digit in recording.audio.stem[:-1]] for recording in corpus.train
    )


def test_speechocean_as_published_is_tuned_and_tested_on_different_speakers(tmp_path):
    corpus = read_corpus(trees.speechocean(tmp_path))
    assert (speakers(corpus.dev), speakers(corpus.test)) == (
        ["0000", "0005"],
        ["0001", "0003", "0006", "0008"],
    )
    assert corpus.lexicon.parent.name == "resource" and corpus.train[0].gender == "f"


@pytest.mark.parametrize(("name", "sizes"), [("an4", (948, 130)), ("speechocean", (3000, 1000))])
def test_the_real_corpora_are_read_whole(data, name, sizes):
    corpus = read_corpus(data / name)
    assert (len(corpus.train + corpus.dev), len(corpus.test)) == sizes
    assert all(
        recording.audio.exists() and recording.words for recording in corpus.train + corpus.dev + corpus.test
    )
    assert set(speakers(corpus.dev)).isdisjoint(speakers(corpus.train + corpus.test))


def test_librispeech_is_read_whole_and_for_phones_without_unknown_words(data):
    corpus = read_corpus(data / "librispeech")
    assert (len(corpus.train), sum(len(recording.words) for recording in corpus.test)) == (1519, 10_022)
    assert all(recording.audio.exists() for recording in corpus.train + corpus.dev + corpus.test)
    known = {line.split()[0] for line in corpus.lexicon.read_text().splitlines()}
    kept = {recording.id for recording in for_phones(corpus).train}
    assert len(kept) == 925
    assert all((recording.id in kept) == known.issuperset(recording.words) for recording in corpus.train)


def test_librispeech_names_the_files_that_it_lacks(tmp_path):
    trees.write_lines(tmp_path / "train/1/2/1-2.trans.txt", ["1-2-0 A"])
    with pytest.raises(SystemExit, match=r"no dev and no test and no lexicon\.txt and no lm\.arpa\.gz"):
        read_corpus(tmp_path)


@pytest.mark.parametrize(("grid", "best", "edge"), [((1, 3, 9), 3, False), ((0.5, 1, 2), 2, True)])
def test_a_constant_is_tuned_by_the_kept_iteration_and_an_edge_is_named(monkeypatch, grid, best, edge):
    def load(rate):
        line = Iteration("MCE", 1, 1, 0.0, abs(rate - 3), "segments", 1.0, kept=True)
        return SimpleNamespace(log=[line, dataclasses.replace(line, dev_error=rate, kept=False)])

    monkeypatch.setattr(jhmm, "load", load)
    study = SimpleNamespace(quick=False, train=lambda start, learning_rate: System(learning_rate, start))
    tuned = Study.tuned(study, "learning_rate", grid, None)
    assert (tuned.value, "edge" in tuned.note) == (best, edge) and f"`--learning-rate {best}`" in tuned.note


def test_a_constant_is_not_called_the_best_if_every_run_kept_its_start(monkeypatch):
    start = Iteration("MCE", 0, 1, None, 5.0, "segments", 1.0, kept=True)
    monkeypatch.setattr(jhmm, "load", lambda _: SimpleNamespace(log=[start]))
    study = SimpleNamespace(quick=False, train=lambda start, gamma: System(f"gamma {gamma}", start))
    assert "none of 1, 3 beat the start" in Study.tuned(study, "gamma", (1, 3), None).note


def test_another_folder_is_refused(tmp_path):
    with pytest.raises(SystemExit, match="not the top folder"):
        read_corpus(tmp_path)


def test_a_claim_holds_fails_or_lies_within_noise():
    table, log = Table("", "words"), [Iteration("ML", 1, 1, 0.0, 1.0, "words", 1.0)]
    for wrong, paper in {40: 10, 39: 9.5, 20: None}.items():
        errors = jhmm.error_rate(["a"] * 100, ["b"] * wrong + ["a"] * (100 - wrong))
        table.add(str(wrong), Outcome(errors, 1, log), "40", paper=paper)
    for system, against in (("20", "40"), ("40", "20"), ("39", "40"), ("40", "40")):
        table.claim("", system, against)
    table.claim("", "40", "39", level=True)
    assert [claim.verdict for claim in table.claims] == ["held", "failed", "within noise", "failed", "held"]
    assert (table.rows[1].comparison.gain, table.rows[1].comparison.paper_gain) == (0.025, 0.05)
    assert Table.of(json.loads(json.dumps(dataclasses.asdict(table)))).markdown() == table.markdown()


def test_a_gain_within_noise_has_failed_if_its_interval_rules_out_the_papers():
    table, log = Table("", "words"), [Iteration("ML", 1, 1, 0.0, 1.0, "words", 1.0)]
    for wrong, paper in {40: 10, 39: 5}.items():
        errors = jhmm.error_rate(["a"] * 100, ["b"] * wrong + ["a"] * (100 - wrong))
        table.add(str(wrong), Outcome(errors, 1, log), paper=paper)
    table.claim("", "39", "40")
    [claim] = table.claims
    assert claim.verdict == "failed" and claim.comparison.interval[0] <= 0.025 < claim.comparison.interval[1]


def test_a_note_that_two_tables_share_is_given_once():
    table, log = (
        Table("Its table", "words", note="Its method."),
        [Iteration("ML", 1, 1, 0.0, 1.0, "words", 1.0)],
    )
    table.add("ML", Outcome(jhmm.error_rate(["a b"], ["a"]), 1, log))
    text = Report("", "", None, "AN4", 0, False, [table, table]).markdown()
    assert (text.count("Its table"), text.count("Its method.")) == (2, 1)


def test_the_page_takes_full_runs_and_names_the_scripts_that_have_none(tmp_path):
    table, log = Table("Its table", "words"), [Iteration("ML", 1, 1, 0.0, 1.0, "words", 1.0)]
    table.add("ML", Outcome(jhmm.error_rate(["a b c d"], ["a b c"]), 1, log))
    for name, quick in (("tyagi", False), ("criteria", True)):
        (folder := tmp_path / name / "results").mkdir(parents=True)
        Report(name, name, None, "AN4", 0, quick, [table]).write(folder)
    page.main(tmp_path, folder=tmp_path / "out")
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"index.md", "tyagi.json", "tyagi.png"}
    text = (tmp_path / "out/index.md").read_text()
    assert "| ML | 1 | 25.00 " in text and "`criteria`" in text and "`tyagi`" not in text


def test_the_manuals_page_is_that_of_its_result_files():
    assert (page.FOLDER / "index.md").read_text() == page.page(page.FOLDER)
