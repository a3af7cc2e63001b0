import dataclasses
import math

import chex
import jax
import numpy as np
import pytest
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jhmm
from jhmm.alignment.sentences import force
from jhmm.backends.cpu.pruning import prunes
from jhmm.backends.cpu.tiles import Tiled
from jhmm.training.passes.devices import Devices
from jhmm.training.passes.rules import collect
from tests.examples import random_mixtures, talk, talker


def problem(words, count=5):
    """Mixtures of unequal sizes, out of order and with spare slots, and with state weights."""
    model, random = talker(), np.random.default_rng(0)
    mixtures = random_mixtures(random, random.integers(1, 5, 21), 8, 1.3).with_slots(80)
    order = random.permutation(80)
    mixtures = jax.tree.map(lambda array: array[order] if len(array) == 80 else array, mixtures)
    states = random.uniform(0.5, 1.5, 21).astype(mixtures.means.dtype)
    weighting = dataclasses.replace(model.acoustic.weighting, states=states)
    acoustic = dataclasses.replace(model.acoustic, mixtures=mixtures, weighting=weighting)
    model = dataclasses.replace(model, acoustic=acoustic)
    features, texts, _ = zip(*(talk(model, len(words), seed) for seed in range(count)), strict=True)
    if len(set(words)) == 1:  # Transcripts of one word use so few pdfs that they get columns of their own.
        texts = [text[:1] * len(text) for text in texts]
    batches = jhmm.make_batches(model, features, texts, weights=random.uniform(0.5, 2, count))
    return acoustic, batches[0]


@pytest.mark.parametrize(("paths", "words"), [("all", "abcdef"), ("all", "aaaaaa"), ("best", "abcdef")])
def test_statistics_within_a_wide_beam_are_the_exact_ones(double, paths, words):
    model, batch = problem(words)
    features = np.where(np.asarray(batch.mask)[..., None], batch.features, np.nan)
    batch = dataclasses.replace(batch, features=features, length=batch.length.at[1].set(3))  # with no path
    wide, exact = jhmm.ML(paths, 1e4), jhmm.ML(paths, math.inf)
    assert prunes(wide, batch) and not prunes(exact, batch)
    assert (batch.columns is None) == (words == "abcdef")
    found, expected = (jhmm.accumulate(criterion, model, batch) for criterion in (wide, exact))
    assert found[1][1] == -np.inf and found[0].frames > 300
    chex.assert_trees_all_close(found, expected, rtol=1e-9, atol=1e-9)


@pytest.fixture(scope="module")
def single():
    model, batch = problem("abcdef")
    return model, batch, jhmm.accumulate(jhmm.ML(beam=math.inf), model, batch)


def test_devices_add_up_statistics_within_the_default_beam(single):
    model, batch, (exact, _) = single
    total, _ = collect(jhmm.ML(), model, [batch] * 3, Devices(2))
    chex.assert_trees_all_close(total, exact + exact + exact, rtol=1e-4, atol=3e-3)


@pytest.mark.parametrize("mapping", ["shard_map", "vmap"])
def test_pruned_statistics_work_in_a_users_maps(single, mapping):
    model, batch, (exact, _) = single
    stack, mesh = (
        jax.tree.map(lambda array: np.stack([array, array]), batch),
        Mesh(jax.devices()[:2], ("rows",)),
    )

    def total(batch):
        return jax.lax.psum(jhmm.accumulate(jhmm.ML(), model, batch)[0], "rows")

    def shard(rows):
        return total(jax.tree.map(lambda array: array[0], rows))

    if mapping == "vmap":
        found = jax.jit(jax.vmap(total, out_axes=None, axis_name="rows"))(stack)
    else:
        found = jax.jit(jax.shard_map(shard, mesh=mesh, in_specs=P("rows"), out_specs=P()))(stack)
    chex.assert_trees_all_close(jax.device_get(found), exact + exact, rtol=1e-4, atol=2e-3)


def test_forced_alignment_finds_the_best_paths(single):
    model, batch, _ = single
    found = force(model, Tiled.of(model.mixtures), batch)
    scores = jax.vmap(model.scores)(batch.frames)
    expected = jax.vmap(jhmm.best_path)(batch.reference, scores, batch.length)
    assert_allclose(found.score, expected.score, rtol=1e-5)
    assert (found.states == expected.states).all() and (found.pdfs == expected.pdfs).all()


def test_a_beam_must_be_positive():
    for beam in (0.0, -1.0, math.nan):
        with pytest.raises(jhmm.JhmmError, match="beam must be above 0"):
            jhmm.ML(beam=beam)
