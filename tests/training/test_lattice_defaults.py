"""What tied states get when they train on word lattices."""

import pytest

import jhmm
from jhmm.cli.settings import Settings
from jhmm.graphs.builders import UnitLoop, WordLoop
from jhmm.training.passes import competitors
from jhmm.training.stages.refine import with_lattice_defaults
from tests.examples import in_context, small_recognizer


@pytest.fixture
def tied(monkeypatch):
    monkeypatch.setattr(competitors, "SMALL_LOOP", 0)  # so that three words count as many
    return in_context(small_recognizer(), 1)


def settings(recipe):
    update = recipe.rule
    return update.folds, update.pooling, update.damping, update.smoothing, recipe.iterations


def test_only_the_settings_that_were_not_given_are_replaced(tied):
    for recipe, expected in [
        (jhmm.Recipe(jhmm.MMI()), (32, 0.15, 0.5, 50, 2)),
        (jhmm.Recipe(*Settings(damping=1.5, folds=1).build("bmmi"), iterations=5), (1, 0.15, 1.5, 50, 5)),
        (jhmm.Recipe(jhmm.MMI(), jhmm.EBW(smoothing=400.0, pooling=0)), (32, 0, 0.5, 400, None)),
        (jhmm.Recipe(*jhmm.as_published("mmi")), (1, 0, 1, 0, None)),
    ]:
        assert settings(with_lattice_defaults(recipe, tied)) == expected


def test_monophones_exact_graphs_and_phone_lattices_keep_the_general_defaults(tied):
    for options, model in [
        ({"denominator": "lattice"}, small_recognizer()),
        ({"denominator": "graph"}, tied),
        ({"competitors": "units"}, tied),
    ]:
        assert settings(with_lattice_defaults(jhmm.Recipe(jhmm.MMI(), **options), model)) == (
            1,
            0,
            1.5,
            400,
            None,
        )


@pytest.mark.parametrize(("options", "loop"), [({}, WordLoop), ({"competitors": "units"}, UnitLoop)])
def test_an_iteration_is_chosen_by_the_errors_in_what_competes(tied, options, loop):
    recipe = jhmm.Recipe(jhmm.MMI(), **options)
    assert type(recipe.competition.measured_on(recipe.criterion, tied)) is loop


def test_the_plan_tells_how_many_iterations_there_will_be(tied):
    assert str(jhmm.plan(jhmm.Recipe(jhmm.MMI()), 1000, init=tied)[0]) == "Refine: 2 iterations of MMI"
