import pytest

from experiments import figures
from experiments.figures import Result


@pytest.mark.parametrize("page", figures.PAGES, ids=lambda page: page.name)
def test_a_pages_figures_are_those_of_the_result_files(page):
    text = page.read_text(encoding="utf-8")
    assert figures.PLACE.search(text) and figures.filled(text) == text


def test_every_result_stands_once_in_the_manual():
    texts = (page.read_text(encoding="utf-8") for page in figures.PAGES)
    places = [place[2] for text in texts for place in figures.PLACE.finditer(text)]
    assert len(places) == len(set(places))
    assert {place.partition("/")[0] for place in places} == {f.stem for f in figures.FOLDER.glob("*.json")}


def test_a_result_replaces_what_stood_in_its_place_and_nothing_else(tmp_path):
    Result(["jhmm demo"], "abc", ["| new |"]).write(tmp_path / "demo.json")
    page = figures.filled("before\n<!-- figures: demo -->\n| old |\n<!-- end -->\nafter", tmp_path)
    assert page.startswith("before\n") and page.endswith("| new |\n\n<!-- end -->\nafter")
    assert "```sh\njhmm demo\n```" in page and "old" not in page


def test_a_repeated_result_has_only_what_the_experiments_print(tmp_path):
    commands = ["echo passing > note && cat note", "python -m experiments.figures --help"]
    output = "\n".join(Result(commands, "", ["old"]).repeated(tmp_path).output)
    assert "measure" in output and "passing" not in output and (tmp_path / "note").exists()
    with pytest.raises(SystemExit, match="No command printed"):
        Result(commands[:1], "", []).repeated(tmp_path)
