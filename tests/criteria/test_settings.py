"""Numeric settings are leaves: JAX can map and differentiate over them, and a sweep compiles once."""

import contextlib
import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jhmm
from jhmm.criteria.settings import Unset, with_array_settings
from jhmm.training.methods import DEFAULTS
from jhmm.updates.map import MAP
from jhmm.updates.pooled import PooledEM
from tests.examples import small_recognizer, spoken
from tests.oracles import slope

SLOW = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("double")


@functools.cache
def problem(name):
    """The criterion as it was prepared, a model with spare slots, and a batch."""
    model, criterion = small_recognizer(), DEFAULTS[name].criterion
    batches = jhmm.make_batches(model, *spoken(model, 3), criterion, backend="cpu")
    criterion, [batch] = jhmm.prepare(criterion, model, batches)
    return criterion, model.acoustic.with_mixtures(model.acoustic.mixtures.with_slots(13)), batch


@contextlib.contextmanager
def traces():
    """The names of the functions that are traced to be compiled."""
    names = []

    def listen(event, _, fun_name=None, **__):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_maps_and_differentiates(function, tunable):
    """In all settings at once, each in its own direction. The oracle is a loop over Python numbers."""
    numbers = (float, int, Unset) if isinstance(tunable, jhmm.Criterion) else (float, int)
    names = [f.name for f in dataclasses.fields(tunable) if type(getattr(tunable, f.name)) in numbers]
    names = [name for name in names if name != "components"]

    def at(step):
        moved = {name: getattr(tunable, name) * (1 + step / n) for n, name in enumerate(names, 1)}
        return dataclasses.replace(tunable, **moved)

    steps, compiled = np.array([0.0, 0.3]), jax.jit(function)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda step: function(at(step)))))(steps)
    assert_allclose(values, [compiled(at(float(step))) for step in steps], rtol=1e-9)
    expected = [slope(lambda change, step=step: compiled(at(float(step + change))), 1e-6) for step in steps]
    assert_allclose(slopes, expected, rtol=1e-5)
    assert np.abs(slopes).min() > 1e-6


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("mmi", {}),
        ("mce", {}),
        pytest.param("mmi", {"scaling": "language"}, marks=SLOW),
        pytest.param("mars", {"ratio": 0.5}, marks=SLOW),
        *(pytest.param(name, {}, marks=SLOW) for name in ("bmmi", "mpe", "smbr", "mce-segment", "mde")),
    ],
)
def test_a_loss_maps_and_differentiates_over_its_settings(name, changes):
    criterion, model, batch = problem(name)
    assert_maps_and_differentiates(lambda c: c.loss(model, batch), dataclasses.replace(criterion, **changes))


def summed(model):
    mixtures = model.mixtures
    parts = mixtures.means, mixtures.log_variances, mixtures.weights, model.log_transitions
    return sum(jnp.sin(part).sum() for part in parts)


@pytest.mark.parametrize("kind", ["ebw", "map", "pooled"])
def test_an_update_maps_and_differentiates_over_its_settings(kind):
    criterion, model, batch = problem("mmi")
    statistics = jax.tree.map(lambda part: 100 * part, jhmm.accumulate(criterion, model, batch)[0])
    update = {"ebw": jhmm.EBW(3.0, 5.0, 2.0), "map": MAP(model.mixtures), "pooled": PooledEM()}[kind]
    assert_maps_and_differentiates(lambda update: summed(update(model, statistics)[0]), update)


@SLOW
def test_a_whole_step_is_differentiable_in_the_criterions_settings():
    criterion, model, batch = problem("mpe")

    def step(criterion):
        return summed(jhmm.EBW(2, 15)(model, jhmm.accumulate(criterion, model, batch)[0])[0])

    assert_maps_and_differentiates(step, criterion)


def test_a_sweep_through_accumulate_and_an_update_compiles_once():
    _, model, batch = problem("mmi")
    jax.clear_caches()
    counts, means = [], []
    for scale, damping in ((0.1, 1), (0.2, 2.5), (np.float32(0.3), np.float64(4))):
        with traces() as names:
            statistics, _ = jhmm.accumulate(jhmm.MMI(scale), model, batch)
            new, _ = jhmm.EBW(damping, smoothing=0)(model, statistics)
        counts.append(len(names))
        means.append(float(np.sum(np.asarray(new.mixtures.means))))
    assert counts[0] >= 2 and counts[1:] == [0, 0] and len(set(means)) == 3


@pytest.mark.parametrize("name", DEFAULTS)
def test_every_criterion_and_closed_form_update_passes_through_plain_jit(name):
    for tunable in DEFAULTS[name]:
        if isinstance(tunable, jhmm.Criterion | jhmm.Update):
            returned = jax.jit(lambda tunable: tunable)(tunable)
            assert all(isinstance(leaf, float | int) for leaf in jax.tree.leaves(tunable))
            chex.assert_trees_all_close(returned, tunable)


def test_settings_leave_single_precision_alone_and_reach_the_device_explicitly():
    with jax.transfer_guard("disallow"):
        criterion = with_array_settings(jhmm.MMI(np.float64(0.1)))
    assert (criterion.acoustic_scale * jnp.ones(2, jnp.float32)).dtype == jnp.float32


def test_settings_are_checked_whenever_their_values_are_known():
    assert jhmm.MMI(jnp.array([0.1, 0.2])).acoustic_scale.shape == (2,)
    for make in (jhmm.MMI, jhmm.MCE, jhmm.EBW, lambda v: jhmm.ML(beam=v), lambda v: jhmm.MARS(ratio=v)):
        for value in (-1.0, jnp.array([0.1, -1.0])):
            with pytest.raises(jhmm.JhmmError, match=r"must be .*, not -1\.0"):
                make(value)
        jax.eval_shape(make, -1.0)
    jax.eval_shape(jhmm.MCMI, 0.1)
    assert jhmm.MCMI(np.float32(0.1)).relative


@SLOW
@pytest.mark.parametrize("kind", [jhmm.MMI, jhmm.MCE])  # by EBW, and by gradient
def test_a_sweep_through_fit_compiles_once(kind):
    model, counts = small_recognizer(), []
    data = spoken(model, 3)
    for value in (0.1, 0.2):
        update = jhmm.EBW(10 * value) if kind is jhmm.MMI else None
        with traces() as names:
            jhmm.fit(*data, init=model, criterion=kind(value), update=update, iterations=1)
        counts.append(len(names))
    assert counts[0] > 0 and counts[1] == 0, names
