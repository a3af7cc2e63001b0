"""The English model, on recordings whose boundaries or spoken words are known."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from praatio import textgrid

import jhmm
from experiments.harness.joining import join
from jhmm.speakers import two_pass
from tests.command import run

DATE = "an4/wav/an4test_clstk/marh/cen8-marh-b.flac"  # "May second nineteen sixty five"


def test_boundaries_are_near_those_that_timits_transcribers_placed(data, tmp_path):
    sample, files = data / "timit-sample", [tmp_path / "words.ctm", tmp_path / "phones.ctm"]
    run("align", "english", sample / "audio", "--out", tmp_path, "--format", "ctm")
    command = [sys.executable, sample / "boundaries.py", sample / "reference", *files]
    words, phones = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    assert float(re.search(r"mean ms ([\d.]+)", words)[1]) <= 16 and words.endswith("found % 100.0")
    assert float(re.search(r"within 20 ms ([\d.]+)", phones)[1]) >= 82


def test_the_audio_chooses_how_a_date_was_said(data):
    samples, rate = soundfile.read(data / DATE)
    aligned = jhmm.align_audio("english", samples, "May 2nd, 1965.", sample_rate=rate)
    assert [word.label for word in aligned.words] == ["may", "second", "nineteen", "sixty", "five"]
    assert [(token.label, len(token.words)) for token in aligned.tokens] == [
        ("May", 1),
        ("2nd,", 1),
        ("1965.", 3),
    ]
    assert [phone.label for phone in aligned.words[3].phones] == ["S", "IH1", "K", "S", "T", "IY0"]
    spelled = jhmm.align_audio("english", data / DATE, "may second nineteen sixty five")
    assert np.array([word[:2] for word in aligned.words]) == pytest.approx(
        np.array([word[:2] for word in spelled.words]), abs=0.03
    )
    for word in aligned.words:
        assert (word.start, word.end) == (word.phones[0].start, word.phones[-1].end)


def test_a_guess_is_listed_and_gives_way_to_an_added_pronunciation(data, tmp_path):
    audio, out = shutil.copy(data / DATE, tmp_path / "date.flac"), tmp_path / "aligned"
    (tmp_path / "date.txt").write_text("May seckund, 1965")
    (tmp_path / "more.dict").write_text("SECKUND S EH2 K AH1 N D\n")

    def phones(*options):
        run("align", "english", audio, "--out", out, *options)
        grid = textgrid.openTextgrid(out / "date.TextGrid", False)
        assert [entry.label for entry in grid.getTier("typed").entries] == ["May", "seckund,", "1965"]
        start, end, _ = grid.getTier("words").entries[1]
        return " ".join(entry.label for entry in grid.getTier("phones").entries if start <= entry.start < end)

    assert phones().startswith("S EH1 K")
    assert (out / "guessed.txt").read_text().startswith("seckund\tS EH1 K")
    assert phones("--add-lexicon", tmp_path / "more.dict") == "S EH2 K AH1 N D"
    assert (out / "guessed.txt").read_text() == ""
    assert phones("--add-lexicon", tmp_path / "more.dict", "--no-stress") == "S EH K AH N D"
    assert phones("--no-guess") == ""
    run("plot", "english", "--alignment", audio, "--out", tmp_path / "date.png")


def test_an_adapted_copy_still_spells_out_and_guesses(data, tmp_path):
    corpus = data / "timit-sample/audio/falk0"
    run("adapt", "english", corpus, "--out", tmp_path / "anna")
    aligned = jhmm.align_audio(tmp_path / "anna", data / DATE, "May seckund 1965")
    assert [len(word.phones) > 0 for word in aligned.words] == [True] * 5


def test_a_long_recording_is_adapted_to_its_opening_and_aligned_whole(data, tmp_path, monkeypatch):
    entries = list(jhmm.read_corpus(data / "timit-sample/audio"))[:20]
    starts, heard, supervise = join(entries, tmp_path / "talk.wav"), [], two_pass.from_transcripts
    monkeypatch.setattr("jhmm.speakers.two_pass.RECORDING_FRAMES", 3500)
    monkeypatch.setattr(
        two_pass, "from_transcripts", lambda *given: heard.append(supervise(*given)) or heard[-1]
    )
    aligned = jhmm.align_audio("english", tmp_path / "talk.wav")
    assert aligned.duration > 50 and 3000 < len(heard[0][0].frames) <= 3500
    sentences = np.searchsorted(starts, [50 * (token.start + token.end) for token in aligned.tokens]) - 1
    assert np.bincount(sentences).tolist() == [len(entry.words) for entry in entries]
