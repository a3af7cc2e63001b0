import pytest

import jhmm
from jhmm.errors import JhmmError
from jhmm.training import train as training
from tests.command import attempt
from tests.examples import write_tones


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", ("ML", None, False, False, None)),
        ("--recipe best", ("BoostedMMI", "triphone", True, True, None)),
        (
            "--recipe best --criterion ml --context quinphone --gaussians 2",
            ("ML", "quinphone", True, True, 2),
        ),
    ],
)
def test_other_flags_change_the_best_recipe(flags, expected, tmp_path, monkeypatch):
    def stop(_, recipe: jhmm.Recipe, *__, **___):
        found.append((recipe.criterion_name, recipe.context, recipe.lda_mllt, recipe.sat, recipe.gaussians))
        raise JhmmError("Stopped.")

    found = []
    write_tones(tmp_path / "train", 1)
    monkeypatch.setattr(training, "train", stop)
    attempt("train", tmp_path / "train", "--out", tmp_path / "model", *flags.split())
    assert found == [expected]
