import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jhmm
from jhmm.graphs.builders import WordLoop
from tests.examples import small_recognizer
from tests.oracles import enumerate_paths


@pytest.mark.parametrize(("scaling", "acoustic", "language"), [("acoustic", 0.2, 1), ("language", 1, 5)])
def test_objective_and_occupancies_agree_with_enumeration(double, scaling, acoustic, language):
    model, scores = small_recognizer(), 4 * np.random.default_rng(0).normal(size=(4, 6))
    loop = WordLoop(model.lexicon, model.word_lm)
    pair = loop.reference(model.acoustic, ["ac", "b"]), loop.graph(model.acoustic)
    numerator, denominator = (
        enumerate_paths(
            dataclasses.replace(
                graph, language=language * graph.language, transition=language * graph.transition
            ),
            acoustic * scores,
        )
        for graph in pair
    )
    graphs = jhmm.Graphs(*pair, np.int32(4))
    apart, cancelled = (jhmm.MMI(0.2, scaling, cancel).weights(scores, graphs) for cancel in (False, True))
    assert_allclose([apart.objective, cancelled.objective], numerator.total - denominator.total)
    assert apart.objective < 0
    assert_allclose(
        [apart.support, apart.opposition], [numerator.posteriors, denominator.posteriors], atol=1e-10
    )
    shared = np.minimum(numerator.posteriors, denominator.posteriors)
    assert_allclose(
        [cancelled.support, cancelled.opposition],
        [apart.support - shared, apart.opposition - shared],
        atol=1e-10,
    )
    for weights in (apart, cancelled):
        assert_allclose(weights.reference_arcs, language * numerator.arcs, atol=1e-10)
        assert_allclose(weights.competitor_arcs, -language * denominator.arcs, atol=1e-10)
