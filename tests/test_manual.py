import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

import jhmm
from jhmm.cli.main import app
from tests.command import run
from tests.examples import RATE, TONE_WORDS, say, write_tones

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The first five have no example of jhmm's own that is quick. The others have tests of their own.
APART = {"contributing", "experiments", "index", "performance", "results"}
APART |= {"README", "arrays", "coming-from", "new-criterion", "python", "series", "training", "your-corpus"}


def blocks(page, language):
    return [text for kind, text in fences(page) if kind == language]


def fences(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)


def commands(*scripts):
    lines = (shlex.split(line, comments=True) for script in scripts for line in script.splitlines())
    return [words[words.index("jhmm") + 1 :] for words in lines if "jhmm" in words]


def execute(scripts, names=()):
    names = {"__name__": "manual", **dict(names)}
    with contextlib.redirect_stdout(printed := io.StringIO()):
        exec("\n".join(scripts), names)
    return names | {"printed": printed.getvalue()}


def error_rates(text):
    return list(map(float, re.findall(r"([\d.]+)% errors", text)))


@pytest.fixture(scope="module")
def arrays(tmp_path_factory):
    """The names that the tutorial on arrays leaves."""
    with contextlib.chdir(tmp_path_factory.mktemp("arrays")):
        return execute(blocks("docs/arrays.md", "python"))


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    """The folder that the tutorial on a corpus leaves, what it printed, and the test recordings' words."""
    with contextlib.chdir(folder := tmp_path_factory.mktemp("corpus")):
        write_tones(folder / "train", 24)
        truth = write_tones(folder / "test", 4, seed=1)
        Path("test/speaker0").rename("test/clara")
        lines = (f"{word} {' '.join(phones)}\n" for word, phones in TONE_WORDS.items())
        Path("lexicon.txt").write_text("".join(lines))
        printed = "".join(run(*command).out for command in commands(*blocks("docs/your-corpus.md", "sh")))
    Path(folder, "sentences.txt").write_text("\n".join(" ".join(words) for words, _ in truth.values()))
    (folder / "lectures").mkdir()
    words = (random := np.random.default_rng(0)).choice(list(TONE_WORDS), 90).tolist()
    soundfile.write(folder / "lectures/monday.wav", say(words, random)[0], RATE)
    Path(folder, "lectures/monday.txt").write_text(" ".join(words))
    for file in ROOT.glob("notebooks/interview.*"):
        shutil.copy(file, folder)
    return folder, printed, truth


def test_the_tutorial_on_arrays_lowers_the_errors_and_aligns(arrays):
    ml, mmi = error_rates(arrays["printed"])
    assert mmi < ml < 5 and [word.label for word in arrays["alignment"].words] == arrays["transcripts"][0]


def test_the_readmes_examples_print_what_it_shows():
    found = error_rates(execute(blocks("README.md", "python"))["printed"])
    shown = error_rates("".join(blocks("README.md", "")))
    assert len(shown) == 3 and found == pytest.approx(shown, abs=0.6)  # Rounding differs among processors.


def test_the_examples_of_your_own_code_run(arrays):
    names = execute(blocks("docs/python.md", "python"), arrays)
    assert abs(names["occupancy"].sum(1) - 1).max() < 1e-4 and names["loss"] >= 0


def test_the_example_for_hmmlearns_users_finds_its_two_states():
    names = execute(blocks("docs/coming-from.md", "python"))
    assert abs(np.corrcoef(names["states"], names["X"][:, 0] > 2.5)[0, 1]) > 0.9


def test_the_page_on_series_finds_the_turbulent_regime():
    names = execute(blocks("docs/series.md", "python"))
    assert np.mean((names["named"].predict(names["returns"]) == 0) == names["turbulent"]) > 0.97
    assert names["best"].n_components == 2 and 7 < names["tomorrow"].item() < 11
    assert "['song thrush']" in names["printed"]


def test_the_page_on_training_shows_the_plan_that_it_prints():
    assert [execute(blocks("docs/training.md", "python"))["printed"]] == blocks("docs/training.md", "")


def test_the_tutorial_on_your_own_corpus_runs(corpus):
    folder, printed, truth = corpus
    assert "mmi.hyp: 0.00% errors" in printed
    assert {path.stem for path in folder.glob("alignments/*.TextGrid")} == set(truth)


@pytest.mark.parametrize("page", [page for page in PAGES if page.stem not in APART], ids=lambda p: p.name)
def test_a_page_opens_with_a_sentence_and_an_example_that_runs(page, arrays, corpus, monkeypatch):
    assert re.match(r"# .*\n\n[^#|]+?\n```", page.read_text("utf-8").split("\n## ")[0].replace(".md#", ""))
    monkeypatch.chdir(corpus[0])
    language, script = fences(page)[0]
    if language == "python":
        names = execute([script], arrays)
        assert names["printed"] or set(names) > set(arrays)
        return
    assert commands(script)
    for command in commands(script):
        printed = run(*command).out
        assert Path(command[command.index("--out") + 1]).exists() if "--out" in command else printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_and_flags_exist(page):
    for arguments in commands(*blocks(page, "sh")):
        app.parse_args(arguments, exit_on_error=False)


def test_the_readmes_links_lead_to_pages_and_headings():
    for file, heading in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", PAGES[0].read_text()):
        assert (ROOT / file).exists(), file
        if heading:
            headings = re.findall(r"^#+ (.*)", (ROOT / file).read_text(), re.MULTILINE)
            assert heading in [title.lower().replace(",", "").replace(" ", "-") for title in headings], file


def test_the_manual_builds_with_sound_links_and_a_whole_reference(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, check=True
    )
    names = (tmp_path / "reference/api/index.html").read_text()
    assert [name for name in jhmm.__all__ if f'id="jhmm.{name}"' not in names] == []
    assert "--acoustic-scale" in (tmp_path / "reference/commands/index.html").read_text()
