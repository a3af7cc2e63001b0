import shutil
from pathlib import Path

import pytest
import soundfile

import jhmm
from tests.command import attempt, report, run
from tests.examples import TONE_WORDS, write_tones


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    folder = tmp_path_factory.mktemp("work")
    for seed, (name, count) in enumerate({"one": 20, "two": 16, "test": 4}.items()):
        write_tones(folder / name, count, seed)
    (folder / "lexicon").write_text(
        "".join(f"{w} {' '.join(p)}\n" for w, p in TONE_WORDS.items()) + "hi H L\n"
    )
    (folder / "questions").write_text('QS "L_Low" { L-*,O-*,Q-* }\nH I\n')
    options = [
        "--context",
        "triphone",
        "--questions",
        folder / "questions",
        "--tied-states",
        22,
        "--sharing",
        "log",
    ]
    options += ["--lexicon", folder / "lexicon", "--gaussians", 1, "--iterations", 2, "--weights", "1,3"]
    result = run("train", folder / "one", folder / "two", "--out", folder / "tri", *options)
    assert "The questions name Q" in result.err
    run("lm", folder / "one", "--out", folder / "lm.gz")
    run(
        "decode",
        folder / "tri",
        folder / "test",
        "--lattices",
        folder / "lat",
        "--out",
        folder / "hyp",
        "--lattice-beam",
        40,
        "--beam",
        60,
    )
    return folder


@pytest.fixture(autouse=True)
def inside(work, monkeypatch):
    monkeypatch.chdir(work)


def test_triphones_train_from_a_flat_start_on_two_corpora_and_decode_with_a_trigram():
    facts, lexicon = report("info", "tri"), jhmm.load("tri").lexicon
    assert (facts["context"], facts["pdfs"]) == ("triphone", 22)
    assert lexicon.log_probability("hi", ("H", "L")) < -2 < lexicon.log_probability("hi", ("H", "I"))
    run("decode", "tri", "test", "--lm", "lm.gz", "--search", "beam", "--out", "trigram.hyp")
    assert report("score", "test", "trigram.hyp")["rate"] == report("score", "test", "hyp")["rate"] == 0


def test_the_lattice_commands_work_on_what_decode_wrote():
    run("lattice", "prune", "lat", "--beam", 0, "--out", "pruned")
    wide, narrow = (report("lattice", "score", "test", name) for name in ("lat", "pruned"))
    assert wide["oracle_rate"] == 0 and wide["links_per_word"] > narrow["links_per_word"] == 1
    run("lattice", "rescore", "lat", "--lm", "lm.gz", "--out", "rescored")
    run("lattice", "best", "rescored", "--lm-weight", 3, "--out", "best")
    assert Path("best").read_text() == Path("hyp").read_text()
    run("lattice", "nbest", "lat", "--count", 2, "--out", "nbest")
    rows = [line.split() for line in Path("nbest").read_text().splitlines()]
    firsts = [" ".join([key, *words]) for key, rank, _, *words in rows if rank == "1"]
    assert firsts == Path("hyp").read_text().splitlines() and {row[1] for row in rows} == {"1", "2"}
    run("lattice", "posteriors", "lat", "--out", "ctm")
    assert [float(line.split()[5]) > 0.9 for line in Path("ctm").read_text().splitlines()] == [True] * 12
    run("lattice", "plot", "lat/u00.slf", "--out", "lattice.png")
    assert Path("lattice.png").read_bytes().startswith(b"\x89PNG")


def test_training_makes_its_lattices_once_and_refuses_those_of_other_audio():
    options = (
        "--init",
        "tri",
        "--criterion",
        "smbr",
        "--iterations",
        1,
        "--lattices",
        "kept",
        "--out",
        "smbr",
        "--overwrite",
    )
    assert "Making 4 lattices" in run("train", "test", *options).err
    assert "Making" not in run("train", "test", *options).err
    shutil.copytree("test", "other")
    samples, rate = soundfile.read("other/speaker0/u01.wav")
    soundfile.write("other/speaker0/u01.wav", samples[::-1], rate)
    assert "u01.slf belongs to other audio" in attempt("train", "other", *options).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train one --tied-states 50", "need a context"),
        ("train one --init tri --context mono", "has triphones"),
        ("train one --lexicon lexicon --context triphone --tied-states 5", "at least that"),
        ("train one --denominator lattice", "does not apply to ML"),
        ("train one --weights 1,2", "1 corpora but 2 weights"),
        ("train one --utterance-weights lexicon", "lexicon, line"),
        ("decode tri test --search exact --beam 5", "no beams"),
        ("decode tri test --beam 0", "above 0"),
        ("lattice best test", "has no lattices"),
    ],
)
def test_mistakes_end_with_one_message(arguments, message):
    result = attempt(*arguments.split(), "--out", "unused")
    assert result.status == 1 and message in result.err and not Path("unused").exists()
