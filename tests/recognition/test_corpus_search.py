import re
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from praatio import textgrid

import jhmm
from tests.command import run
from tests.examples import TONE_WORDS, write_tones


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    folder = tmp_path_factory.mktemp("work")
    write_tones(folder / "train", 24)
    truth = write_tones(folder / "test", 4, seed=1)
    (folder / "lexicon").write_text(
        "".join(f"{word} {' '.join(units)}\n" for word, units in TONE_WORDS.items())
    )
    options = "--gaussians", 1, "--iterations", 8
    run("train", folder / "train", "--lexicon", folder / "lexicon", "--out", folder / "ml", *options)
    shutil.copytree(folder / "test", folder / "damaged")
    (folder / "damaged/speaker0/u02.wav").write_text("not audio")
    return folder, truth


@pytest.fixture
def truth(work, monkeypatch):
    monkeypatch.chdir(work[0])
    return work[1]


def words_in(path):
    return textgrid.openTextgrid(str(path), False).getTier("words").entries


def test_decoding_returns_the_words_and_what_was_left_out(truth, tmp_path):
    model, expected = jhmm.load("ml"), {name: words for name, (words, _) in truth.items() if name != "u02"}
    decoded = jhmm.decode_corpus(model, jhmm.read_corpus("damaged"), lexicon="lexicon")
    assert decoded.hypotheses == expected
    assert list(decoded.left_out) == ["u02"] and "Cannot read" in decoded.left_out["u02"]
    assert decoded.error_rate().deletions == 3
    assert jhmm.decode_corpus(model, "damaged", lattices=tmp_path).hypotheses == expected
    assert jhmm.read_lattice(tmp_path / "u03.slf").best() == expected["u03"]


def test_alignments_are_written_with_the_true_times(truth, tmp_path):
    aligned = jhmm.align_corpus(jhmm.load("ml"), "damaged", lexicon=jhmm.read_lexicon("lexicon"))
    assert (list(aligned.alignments), list(aligned.left_out)) == (["u00", "u01", "u03"], ["u02"])
    assert aligned.findings()[0][:4] == ("u02", 0, None, "left out")
    jhmm.write_textgrid(aligned, tmp_path / "grids")
    jhmm.write_ctm(aligned, tmp_path / "words.ctm")
    lines = [line.split() for line in (tmp_path / "words.ctm").read_text().splitlines()]
    for name in aligned.alignments:
        words, times = truth[name]
        in_ctm = [
            (float(line[2]), float(line[2]) + float(line[3]), line[4]) for line in lines if line[0] == name
        ]
        for found in (words_in(tmp_path / f"grids/{name}.TextGrid"), in_ctm):
            assert [label for _, _, label in found] == words
            assert_allclose([(start, end) for start, end, _ in found], times, atol=0.06)


def test_one_alignment_is_written_at_its_frame_shift(truth, tmp_path):
    alignment = jhmm.align_corpus(jhmm.load("ml"), "test").alignments["u00"]
    jhmm.write_textgrid(alignment, tmp_path / "a.TextGrid", frame_shift=0.5)
    expected = [(start / 2, end / 2, label) for label, start, end in alignment.words]
    assert list(map(tuple, words_in(tmp_path / "a.TextGrid"))) == expected
    jhmm.write_ctm(alignment, tmp_path / "a.ctm", tier="phones")
    label, start, end = alignment.units[-1]
    assert (
        (tmp_path / "a.ctm")
        .read_text()
        .endswith(f"a 1 {start / 100:.3f} {(end - start) / 100:.3f} {label}\n")
    )
    jhmm.write_mlf(alignment, tmp_path / "a.mlf", recording="anna")
    label, start, end = alignment.words[0]
    assert f'anna.lab"\n{start}00000 {end}00000 {label}' in (tmp_path / "a.mlf").read_text()


def test_mistaken_arguments_are_named(truth, tmp_path):
    model, corpus = jhmm.load("ml"), jhmm.read_corpus("test")
    aligned = jhmm.align_corpus(model, corpus)
    for message, call in {
        "recogniser first": lambda: jhmm.decode_corpus(corpus, model),
        "from jhmm.read_corpus": lambda: jhmm.decode_corpus(model, jhmm.load_corpus("test")),
        "no utterances": lambda: jhmm.align_corpus(model, corpus[:0]),
        "need beam search": lambda: jhmm.decode_corpus(model, corpus, search="exact", lattices=tmp_path),
        "or one Alignment": lambda: jhmm.write_ctm(tmp_path / "a.ctm", aligned),
        "is a folder": lambda: jhmm.write_ctm(aligned, tmp_path),
        "need a folder": lambda: jhmm.write_textgrid(aligned, "lexicon"),
        "tier must be": lambda: jhmm.write_ctm(aligned, tmp_path / "a.ctm", tier="units"),
        "Leave those out": lambda: jhmm.write_textgrid(aligned, tmp_path, frame_shift=0.02),
    }.items():
        with pytest.raises(jhmm.JhmmError, match=message):
            call()


def test_the_manuals_example_runs(truth, capsys):
    page = (Path(__file__).parents[2] / "docs/your-corpus.md").read_text()
    exec(re.findall(r"```py\n(.*?)```", page, re.DOTALL)[0], {})
    assert "0.00% errors" in capsys.readouterr().out
    assert [word.label for word in words_in("one.TextGrid")] == truth["u00"][0]
