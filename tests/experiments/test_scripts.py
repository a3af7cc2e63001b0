"""Each script's quick mode. The recipes for TIMIT and TIDIGITS run on trees in those corpora's layouts."""

import importlib

import jax
import numpy as np
import pytest

import jhmm
from experiments.harness.report import Report
from experiments.harness.study import Study
from tests.experiments import trees

SCRIPTS = {
    "criteria": trees.an4,
    "woodland_povey": trees.an4,
    "omar_ramaswamy": trees.an4,
    "wolfertstetter_ruske": trees.an4,
    "tyagi": trees.timit,
    "chesta_laface_nigra": trees.tidigits,
    "sliding_window": trees.tidigits,
}


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    return tmp_path_factory.mktemp("experiments")


@pytest.fixture
def refined(monkeypatch):
    """The systems that a script trains by a criterion, with the options of each."""
    systems, train = {}, Study.train

    def record(study, *start, **options):
        system = train(study, *start, **options)
        # One system trains on half of the speakers. Their lattices hold no errors to learn from.
        if "criterion" in options and not {"data", "lattices"} <= set(options):
            systems[system] = options
        return system

    monkeypatch.setattr(Study, "train", record)
    return systems


def has_learnt(system):
    """Whether its parameters differ from those of its start by more than rounding."""
    before, after = (jax.tree.leaves(jhmm.load(model.folder).acoustic) for model in (system.start, system))
    return not all(
        np.allclose(old, new, rtol=1e-5, atol=1e-5) for old, new in zip(before, after, strict=True)
    )


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_quick_run_trains_every_system_writes_its_results_and_resumes(work, name, refined, capsys):
    corpus = work / SCRIPTS[name].__name__
    arguments = [str(corpus if corpus.exists() else SCRIPTS[name](corpus)), str(work), "--quick"]
    app = importlib.import_module(f"experiments.{name}").app
    app(arguments)
    [file] = work.glob(f"*/results/{name}.json")
    report = Report.read(file)
    assert file.with_suffix(".md").read_text() == report.markdown() and file.with_suffix(".png").exists()
    rows = [(table.title, row.system, row.errors) for table in report.tables for row in table.rows]
    assert rows and [row for row in rows if not row[-1] < 20] == []
    assert refined and [options for system, options in refined.items() if not has_learnt(system)] == []
    if name == "criteria":
        assert "$ jhmm train" in capsys.readouterr().err
        app([*arguments, "--only", "published"])
        assert "$ jhmm" not in capsys.readouterr().err and Report.read(file).parts == report.parts[1:]
