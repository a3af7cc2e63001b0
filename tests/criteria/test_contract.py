"""What every criterion promises. A new one needs only a line in CRITERIA."""

import dataclasses
import functools

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jhmm
from jhmm.training.devices import Devices
from jhmm.training.methods import resolve_update
from jhmm.training.passes import collect, make_pass
from jhmm.updates.gradient import Offsets, batch_gradient, batch_loss
from tests.examples import small_recognizer, spoken
from tests.oracles import slope

CRITERIA = {
    "ml": jhmm.ML(),
    "mmi": jhmm.MMI(),
    "mpe": jhmm.MPE(),  # Boosted MMI and sMBR have no code that it and MMI lack.
    "mars": jhmm.MARS(),
    "mce": jhmm.MCE(),
    "mce-segment": jhmm.SegmentMCE(),
    "mcmi": jhmm.MCMI(),
    "mcmi, published": jhmm.as_published("mcmi").criterion,
    "mde": jhmm.MDE(),
}
COUNT = 7  # utterances, which leaves a row of the batch empty

pytestmark = pytest.mark.usefixtures("double")


@functools.cache
def model_and_data():
    """The model has a unit that nothing uses, a Gaussian that no frame is near, and spare slots."""
    model = small_recognizer()
    acoustic, data = model.acoustic, spoken(model, COUNT)
    parts = [
        [np.asarray(part)[acoustic.mixtures.pdf == pdf] for pdf in range(6)]
        for part in (acoustic.mixtures.weights, acoustic.mixtures.means, acoustic.mixtures.variances)
    ]
    parts[1][0][1] += 40
    for part, extra in zip(parts, ([1.0], [[-40.0, 40.0]], [[1.0, 1.0]]), strict=True):
        part.append(np.array(extra))
    topologies = {unit: acoustic.topology(unit) for unit in acoustic.units}
    acoustic = jhmm.AcousticModel.from_parts(
        topologies | {"unused": jhmm.Topology.left_to_right(1)},
        jhmm.Mixtures.from_components(*parts, variance_floor=1e-3).with_slots(14),
    )
    return dataclasses.replace(model, acoustic=acoustic), data


@functools.cache
def case(name):
    model, data = model_and_data()
    criterion, [batch] = jhmm.prepare(CRITERIA[name], model, jhmm.make_batches(model, *data, CRITERIA[name]))
    return criterion, model.acoustic, batch


@pytest.fixture(params=CRITERIA)
def name(request):
    return request.param


def gradient(criterion, model, batch):
    return batch_gradient(criterion, model, Offsets.zeros(model), batch)[0]


def assert_trees_close(found, expected):
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.isfinite(own).all()
        assert_allclose(own, other, rtol=1e-8, atol=1e-9)


def test_padding_and_empty_states_leave_results_finite_and_unchanged(name):
    criterion, model, batch = case(name)
    spoilt = dataclasses.replace(
        batch, features=jax.numpy.where(batch.mask[..., None], batch.features, np.nan)
    )
    again, [spoilt] = jhmm.prepare(CRITERIA[name], model, [spoilt])
    assert_trees_close(gradient(again, model, spoilt), gradient(criterion, model, batch))
    assert_trees_close(jhmm.accumulate(again, model, spoilt), jhmm.accumulate(criterion, model, batch))


def test_the_result_is_the_same_however_the_data_is_batched(name):
    criterion, model, batch = case(name)
    recognizer, (features, texts) = model_and_data()
    first = dataclasses.replace(batch, weight=jax.numpy.where(batch.index < 4, batch.weight, 0))
    parts = [*jhmm.make_batches(recognizer, features[:3:-1], texts[:3:-1], CRITERIA[name]), first]
    again, parts = jhmm.prepare(CRITERIA[name], model, parts)
    assert_trees_close(collect(again, model, parts)[0], collect(criterion, model, [batch])[0])


def test_the_gradient_equals_finite_differences_in_every_group_of_parameters(name):
    criterion, model, batch = case(name)
    random, found = np.random.default_rng(0), gradient(criterion, model, batch).gradient
    assert np.abs(found.means).max() > 1e-4
    for group in Offsets._fields:
        direction = jax.tree.map(lambda zeros: random.normal(size=zeros.shape), found).only((group,))

        def loss(step, direction=direction):
            offsets = jax.tree.map(lambda own: jax.numpy.asarray(step * own), direction)
            return batch_loss(criterion, model, offsets, batch)[0].total

        expected = float(np.sum(getattr(found, group) * getattr(direction, group)))
        assert slope(loss, 1e-7) == pytest.approx(expected, rel=1e-5, abs=1e-5), group


@pytest.mark.parametrize("name", ["ml", "mce-segment", "mde"])  # Others differ only in their `objective`.
def test_the_public_loss_is_the_one_that_training_uses(name):
    criterion, model, batch = case(name)
    value, found = eqx.filter_jit(eqx.filter_value_and_grad(criterion.loss))(model, batch)
    expected = gradient(criterion, model, batch)
    assert_allclose(value, expected.total / expected.size)
    assert_allclose(found.mixtures.log_variances, expected.gradient.variances / expected.size, atol=1e-10)


@pytest.mark.parametrize(
    "update", [jhmm.EBW(smoothing=1e4, weight_smoothing=1e4), optax.sgd(1e-3)], ids=["ebw", "sgd"]
)
def test_a_small_step_improves_the_objective(name, update):
    criterion, model, batch = case(name)
    stepped = make_pass(criterion, resolve_update(criterion, update), [batch], model, 0)(model).model
    before, after = (
        batch_loss(criterion, own, Offsets.zeros(own), batch)[0].total for own in (model, stepped)
    )
    assert after < before


def test_the_model_stays_valid_under_the_default_update_and_a_reckless_one(name):
    criterion, start, batch = case(name)
    for rule in (resolve_update(criterion, None), jhmm.Descent(optax.adam(1.0), Offsets._fields)):
        model, run = start, make_pass(criterion, rule, [batch], start, 0)
        for _ in range(3):
            model = run(model).model
        mixtures, weighting = model.mixtures, model.weighting
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model))
        assert (mixtures.means != start.mixtures.means).any() and mixtures.variances.min() >= 0.999e-3
        assert_allclose(np.bincount(mixtures.pdf, mixtures.weights)[:7], 1)
        assert_allclose(np.bincount(model.pdf_units, weighting.states), model.transitions.num_states)
        assert min(own.min() for own in jax.tree.leaves(weighting)) > 0
        for unit in model.units:
            assert (
                (model.topology(unit).probabilities > 0) == (start.topology(unit).probabilities > 0)
            ).all()


# A segment that is too short is left out when it is batched, so mce-segment never meets one.
@pytest.mark.parametrize("name", [name for name in CRITERIA if name != "mce-segment"])
def test_an_utterance_without_a_path_is_flagged_and_adds_nothing(name):
    _, model, batch = case(name)
    lane = int(np.argmax(batch.length))
    results = []
    for weight in (1.0, 0.0):
        cut = dataclasses.replace(
            batch, length=batch.length.at[lane].set(1), weight=batch.weight.at[lane].set(weight)
        )
        criterion, [cut] = jhmm.prepare(CRITERIA[name], model, [cut])
        statistics, objectives = jhmm.accumulate(criterion, model, cut)
        assert objectives[lane] == (-np.inf if weight else 0)
        results.append((statistics, gradient(criterion, model, cut)))
    assert_trees_close(*results)


def test_any_number_of_devices_gives_one_update_and_moves_no_array_unasked(name):
    """Three batches do not divide among two devices, and are fewer than eight, which no criterion sees."""
    criterion, model, batch = case(name)
    batches = [dataclasses.replace(batch, weight=own * batch.weight) for own in (1.0, 0.5, 3.0)]
    rule, found = resolve_update(criterion, None), []
    rule = dataclasses.replace(rule, batches_per_step=3) if isinstance(rule, jhmm.Descent) else rule
    for devices in (1, 2, 8) if name in ("ml", "mce") else (1, 2):
        run = make_pass(criterion, rule, batches, model, 0, Devices(devices))
        jax.config.update("jax_transfer_guard", "disallow")  # for all threads
        try:
            found.append(run(model))
        finally:
            jax.config.update("jax_transfer_guard", "allow")
        assert_trees_close(found[-1], found[0])
    assert (found[0].model.mixtures.means != model.mixtures.means).any()
