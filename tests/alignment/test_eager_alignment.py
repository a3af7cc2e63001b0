"""The search in NumPy and the boundaries' posteriors, against the compiled search and enumerated paths."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

import jhmm
from jhmm.alignment import edges
from jhmm.backends.cpu import selection
from jhmm.backends.cpu.eager import EagerMixtures, best_paths
from tests.examples import talk, talker


@pytest.fixture(scope="module")
def model():
    return talker()


def test_scores_of_chosen_pdfs_are_the_mixtures():
    from scipy.special import logsumexp
    from scipy.stats import norm

    random, sizes = np.random.default_rng(0), [1, 40, 3, 7]
    weights = [random.dirichlet(np.ones(size)) for size in sizes]
    means, deviations = (
        [random.uniform(low, high, (n, 3)) for n in sizes] for low, high in ((90, 110), (1, 2))
    )
    mixtures = jhmm.Mixtures.from_components(weights, means, [d**2 for d in deviations]).with_slots(60)
    frames, pdfs = random.uniform(80, 120, (201, 3)), np.array([3, 0, 1])
    wanted = [
        logsumexp(norm.logpdf(frames[:, None], means[pdf], deviations[pdf]).sum(2), 1, weights[pdf])
        for pdf in pdfs
    ]
    np.testing.assert_allclose(EagerMixtures.of(mixtures).scores(frames, pdfs).T, wanted, rtol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_graphs_that_are_searched_together_get_their_enumerated_best_paths(seed):
    random, graphs, scores, matrices = np.random.default_rng(seed), [], [], []
    for states, frames in random.integers(1, 5, (3, 2)):
        matrix = np.where(
            random.random((states + 1,) * 2) < 0.6, random.normal(size=(states + 1,) * 2), -np.inf
        )
        matrix[0, 1] = 0
        arcs = np.nonzero(matrix > -np.inf)
        graphs.append(jhmm.Graph.from_arcs(random.integers(3, size=states), *arcs, matrix[arcs]))
        scores.append(random.normal(size=(frames, 3)))
        matrices.append(matrix)
    found = best_paths(graphs, [graph.pdf for graph in graphs], scores)
    for path, graph, matrix, table in zip(found, graphs, matrices, scores, strict=True):
        totals = {
            way: matrix[[0, *way], [*way, 0]].sum() + table[range(len(way)), graph.pdf[list(way)]].sum()
            for way in itertools.product(range(1, len(matrix)), repeat=len(table))
        }
        assert path.score == pytest.approx(max(totals.values()))
        if path.score > -np.inf:
            assert totals[tuple(graph.target[path.arcs[:-1]])] == pytest.approx(path.score)


def test_a_state_that_is_held_on_a_steady_noise_has_the_margins_that_all_scores_would_give_it(model):
    frames, words, spans = talk(model, 4)
    middle = spans[2].sum() // 2
    frames = np.insert(frames, middle, np.tile(frames[middle], (400, 1)), 0)
    ours, theirs = (
        jhmm.align(model, [frames], [words], backend=name, insist=True)[0] for name in ("cpu", "dense")
    )
    assert ours.units == theirs.units and ours.confidences.argmin() == 2
    np.testing.assert_allclose(ours.confidences[2], theirs.confidences[2], atol=0.05)


def test_selected_gaussians_give_the_even_mixture_of_all_pdfs(monkeypatch):
    from scipy.special import logsumexp

    random = np.random.default_rng(0)
    means = 3 * random.normal(size=(30, 1, 1, 8)) + random.normal(size=(30, 20, 8, 8))
    means, variances = means.reshape(600, 8, 8), random.uniform(0.3, 1, (600, 8, 8))
    mixtures = EagerMixtures.of(
        jhmm.Mixtures.from_components(random.dirichlet([5] * 8, 600), means, variances)
    )
    frames = means[::3, 0] + 0.8 * random.normal(size=(200, 8))
    scores, rivals = mixtures.scores(frames, np.arange(600)), np.arange(600) < 30
    wanted = np.maximum(logsumexp(scores, 1, 1 / 600), scores[:, rivals].max(1))
    selected = selection.selection_for(mixtures, rivals)
    assert selection.selection_for(mixtures, rivals) is selected
    assert np.abs(selected.scores(frames) - wanted).mean() < 0.02
    monkeypatch.setattr(selection, "BEAM", 0.0)  # The clusters alone are far rougher.
    assert np.abs(selected.scores(frames) - wanted).mean() > 0.2


def test_the_compiled_search_of_a_large_corpus_agrees_with_the_one_in_numpy(model, monkeypatch):
    features, texts, _ = zip(*(talk(model, count, seed=count) for count in (1, 3, 9)), strict=True)
    texts[2][4] = "zzz"
    wanted = jhmm.align(model, features, texts)
    monkeypatch.setattr("jhmm.alignment.sentences.EAGER_FRAMES", 0)
    for found, other in zip(jhmm.align(model, features, texts), wanted, strict=True):
        assert (found.words, found.units) == (other.words, other.units)
        np.testing.assert_allclose(found.score, other.score, rtol=1e-5)
        np.testing.assert_allclose(found.unit_confidences, other.unit_confidences, atol=1e-4)


def test_alignments_are_those_of_the_dense_backend(model):
    features, texts, _ = zip(*(talk(model, count, seed=count) for count in (3, 9)), strict=True)
    texts[1][4] = "zzz"
    ours, theirs = (jhmm.align(model, features, texts, backend=name) for name in ("cpu", "dense"))
    for found, wanted in zip(ours, theirs, strict=True):
        assert (found.words, found.units) == (wanted.words, wanted.units)
        np.testing.assert_allclose(found.score, wanted.score, rtol=1e-5)
        np.testing.assert_allclose(found.unit_confidences, wanted.unit_confidences, atol=1e-4)


def test_a_words_fit_is_the_mean_of_its_units_fits_in_log_odds(model):
    frames, words, _ = talk(model, 8)
    [found] = jhmm.align(model, [frames], [words])
    lengths = np.reshape([end - start for _, start, end in found.units], (8, 3))
    unit_odds, odds = (np.log(fits / (1 - fits)) for fits in (found.unit_confidences, found.confidences))
    np.testing.assert_allclose(np.average(unit_odds.reshape(8, 3), 1, lengths), odds, rtol=1e-6)


def test_new_lengths_and_transcripts_compile_nothing(model, caplog):
    model, clips = (
        dataclasses.replace(model, posterior_edges=True),
        [talk(model, n, seed=n) for n in (20, 23, 41)],
    )
    jhmm.align(model, [clips[0][0]], [clips[0][1]], adapt="fmllr")
    with jax.log_compiles():
        for frames, words, _ in clips[1:]:
            jhmm.align(model, [frames], [words], adapt="fmllr")
        assert "Compiling" not in caplog.text
        jax.jit(lambda value: value + 1)(1)
        assert "Compiling" in caplog.text


def test_mean_boundaries_are_those_of_the_enumerated_paths():
    topologies = np.array(
        [kind(2).probabilities for kind in (jhmm.Topology.skip, jhmm.Topology.ergodic) * 2]
    )[:3]
    scores, total, sums = np.random.default_rng(0).normal(size=(6, 6)), 0, 0
    for units in itertools.combinations_with_replacement(range(3), 6):
        for states in itertools.product((1, 2), repeat=6) if len(set(units)) == 3 else ():
            weight = topologies[0, 0, states[0]] * topologies[2, states[-1], 0]
            for (u, s), (v, t) in itertools.pairwise(zip(units, states, strict=True)):
                weight *= topologies[u, s, t] if u == v else topologies[u, s, 0] * topologies[v, 0, t]
            weight *= np.exp(scores[range(6), 2 * np.array(units) + states - 1].sum())
            total, sums = total + weight, sums + weight * np.array([units.index(1), units.index(2)])
    np.testing.assert_allclose(edges.mean_boundaries(topologies, scores), sums / total)


def test_posterior_edges_keep_the_order_the_garbage_and_the_truth(model, monkeypatch):
    monkeypatch.setattr(edges, "ACOUSTIC_SCALE", 1.0)  # The frames are drawn independently.
    frames, words, spans = talk(model, 30)
    pause = model.acoustic.sample(["sil"] * 150, 0)[0]
    frames, words[20] = np.insert(frames, spans[10, 0], pause, 0), "zzz"
    spans[10:] += len(pause)
    [best] = jhmm.align(model, [frames], [words])
    [found] = jhmm.align(dataclasses.replace(model, posterior_edges=True), [frames], [words])
    assert best.word_edges is None and best.timed("words") == best.words
    assert found.words[20] == best.words[20] and len(pause) > 2 * edges.REACH
    assert [unit.label for unit in found.units] == [unit.label for unit in best.units]
    assert (np.diff(found.unit_edges.ravel()) >= 0).all() and (found.unit_edges % 1).any()
    assert all(start < end for _, start, end in found.units)
    assert np.abs(found.word_edges - [word[1:] for word in found.words]).max() <= 0.5
    assert (
        np.abs(found.word_edges - spans).mean()
        <= np.abs([word[1:] for word in best.words] - spans).mean() + 0.1
    )
