import dataclasses
import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jhmm
from jhmm.features import batches as batching
from jhmm.lattices import batches as lattices
from jhmm.lattices import marking
from jhmm.training.passes.rules import collect
from tests.examples import in_context, small_recognizer, spoken, talk, talker

UNPRUNED = jhmm.Beams(1e3, lattice_beam=1e3)


def assert_same_statistics(found, expected):
    for array, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(array, other, rtol=1e-8, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize(
    ("width", "options", "criteria"),
    [
        (2, {"training_lm": "bigram"}, [jhmm.MMI(0.3), jhmm.MPE(0.3)]),
        (1, {"competitors": "units"}, [jhmm.MMI(0.3)]),
    ],
)
def test_unpruned_lattices_give_the_exact_graphs_objective_and_statistics(
    double, monkeypatch, width, options, criteria
):
    monkeypatch.setattr(lattices, "mark", lambda *arguments: marking.mark(*arguments[:5], np.inf))
    maker, phones = small_recognizer(), "competitors" in options
    if phones:  # A lattice's reference has the pronunciation that was aligned.
        maker = dataclasses.replace(
            maker, lexicon=jhmm.Lexicon(maker.lexicon.entries[::2] + maker.lexicon.entries[3:], "sil")
        )
    model, data = in_context(maker, width), spoken(maker, 3, frames=(17, 30))
    made = jhmm.make_lattices(maker, data[0], phones=phones, beams=UNPRUNED)
    exact = jhmm.make_batches(model, *data, criteria[0], denominator="graph", **options)
    timed = jhmm.make_batches(model, *data, criteria[0], lattices=made, **options)
    assert timed[0].lattices and not exact[0].lattices
    for criterion in criteria:
        assert_same_statistics(
            *(collect(criterion, model.acoustic, batches)[0] for batches in (timed, exact))
        )


@functools.cache
def case():
    """The model that trains has contexts, and the one that made the lattices has none."""
    maker = talker()
    features, texts, _ = zip(*(talk(maker, 4, seed) for seed in range(4)), strict=True)
    made = jhmm.make_lattices(maker, features, beams=jhmm.Beams(8.0, lattice_beam=5.0))
    model, texts = in_context(maker, 1, 400), [*texts[:3], texts[0]]  # The last lattice lacks its transcript.
    assert made[3].oracle_errors(texts[3])
    return (
        model,
        (features, texts),
        made,
        jhmm.make_batches(model, features, texts, jhmm.MMI(), lattices=made),
    )


def test_the_reference_is_among_a_pruned_lattices_paths_and_only_their_pdfs_are_scored():
    model, _, _, [batch] = case()
    assert batch.columns.shape[1] < batching.NARROW * model.acoustic.mixtures.num_pdfs
    _, objectives = jhmm.accumulate(jhmm.MMI(), model.acoustic, batch)
    assert np.isfinite(objectives).all() and objectives.max() < 1e-4 and objectives.min() < -1
    assert_allclose(objectives, jax.jit(jhmm.MMI().objectives)(model.acoustic, batch), atol=1e-3)


@pytest.mark.parametrize("criterion", [jhmm.MCE(), jhmm.MDE(), jhmm.MCMI()], ids=type)
def test_other_criteria_improve_on_the_same_lattices(criterion):
    model, _, _, batches = case()
    criterion, [batch] = jhmm.prepare(criterion, model, batches)
    statistics, before = jhmm.accumulate(criterion, model.acoustic, batch)
    stepped, _ = jhmm.EBW(smoothing=1e3, parameters=("means",))(model.acoustic, statistics)
    assert jhmm.accumulate(criterion, stepped, batch)[1].sum() > before.sum() > -np.inf


@pytest.mark.parametrize(
    ("kind", "relative"), [(jhmm.MCMI, True), (jhmm.MCMI, False), (jhmm.MDE, False)], ids=str
)
def test_score_weighting_needs_only_the_pdfs_that_a_lattice_has(kind, relative):
    class ScoringAll(kind):
        pass

    model, _, _, batches = case()
    found, shares = [], []
    for criterion in kind(relative=relative), ScoringAll(relative=relative):
        criterion, [batch] = jhmm.prepare(criterion, model, batches)
        pdfs = model.acoustic.mixtures.num_pdfs
        shares.append(np.mean(criterion.wanted_pdfs(criterion.view(batch), pdfs)))
        found.append(jhmm.accumulate(criterion, model.acoustic, batch)[0])
    assert shares[0] < 0.5 and shares[1] == 1
    for array, other in zip(*map(jax.tree.leaves, found), strict=True):
        assert_allclose(array, other, rtol=1e-4, atol=1e-4)


def test_lattices_of_other_audio_or_another_lexicon_are_refused():
    model, (features, texts), made, _ = case()
    with pytest.raises(jhmm.JhmmError, match="other audio than features"):
        jhmm.make_batches(model, features, texts, jhmm.MMI(), lattices=made[::-1])
    lexicon = jhmm.Lexicon((*model.lexicon.entries, (model.lexicon.words[0], ("a",))), "sil")
    with pytest.raises(jhmm.JhmmError, match="another lexicon"):
        jhmm.make_batches(
            dataclasses.replace(model, lexicon=lexicon), features, texts, jhmm.MMI(), lattices=made
        )


def test_a_weight_of_three_is_three_copies(double):
    model = in_context(small_recognizer(), 1)
    features, texts = spoken(model, 2)
    weighted = jhmm.make_batches(model, features, texts, weights=[1, 3])
    copied = jhmm.make_batches(model, features + features[1:] * 2, texts + texts[1:] * 2)
    assert_same_statistics(
        *(collect(jhmm.ML(), model.acoustic, batches)[0] for batches in (weighted, copied))
    )
