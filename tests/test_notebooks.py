import shutil
from pathlib import Path

import jax
import nbclient
import nbformat
import pytest

import jhmm
from tests.examples import small_recognizer

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def shown(notebook, kind):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return [output["data"][kind] for output in outputs if kind in output.get("data", ())]


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_a_notebook_runs_and_shows_what_it_is_committed_with(file, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    for sample in file.parent.glob("interview.*"):
        shutil.copy(sample, tmp_path)
    committed, fresh = (nbformat.read(file, 4) for _ in range(2))
    nbclient.execute(fresh, cwd=tmp_path)
    assert len(shown(fresh, "image/png")) == len(shown(committed, "image/png")) > 0
    assert len(shown(fresh, "text/html")) == len(shown(committed, "text/html"))


def test_displays_have_their_objects_contents_and_no_markup_from_users():
    model = small_recognizer()
    assert "<td>gaussians</td><td>11</td>" in model._repr_html_()
    assert "<td>25.00</td>" in jhmm.error_rate(["a b c d"], ["a b c"])._repr_html_()
    graph = jhmm.Graph.from_arcs([7], [0] + [1] * 13, [1] * 13 + [0], [-0.5] * 14)
    assert "<td>0</td><td>1</td><td>7</td><td>-0.5</td>" in graph._repr_html_()
    assert "and 2 more" in graph._repr_html_() and "2 stacked" in jhmm.stack_graphs([graph] * 2)._repr_html_()
    assert "&lt;s&gt;" in jhmm.Lattice((0, 5), (jhmm.Link(0, 1, "<s>", -1.0, -1.0),))._repr_html_()
