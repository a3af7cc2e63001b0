import itertools
import math
from collections import Counter

import numpy as np
import pytest

import jhmm
from jhmm.decoding.graphs.quinphones import Histories
from jhmm.graphs.builders import UnitLoop, WordLoop
from jhmm.graphs.expansion import Expansion, expand
from jhmm.graphs.grammar import sentence_grammar
from jhmm.graphs.lattice_graphs import TimedGraph
from jhmm.graphs.schedule import Spans
from tests.examples import LEXICON, in_context, small_recognizer, talker
from tests.oracles import walks


def leaf(model, units, begins, ends, place, state):
    """Walk down one tree, with the utterance itself at hand."""
    trees, numbers = model.tying.trees, [model.units.index(unit) for unit in units]

    def neighbour(offset):
        between = range(place + np.sign(offset), place + offset + np.sign(offset), np.sign(offset))
        passed = [numbers[n] if 0 <= n < len(units) else 0 for n in between]
        return passed[-1] if all(passed) else 0

    context = [int(place in begins), int(place in ends), *map(neighbour, (-1, 1, -2, 2))]
    node = int(trees.roots[numbers[place], state])
    while node >= 0:
        node = int(trees.children[node, int(trees.answers[node, context[trees.column[node]]])])
    return ~node


def spelled_out(model, words, frames):
    """Every path's pdfs and weight, from each choice of pronunciations, pauses and states."""
    matrices = {unit: model.topology(unit).probabilities for unit in model.units}
    for spellings in itertools.product(*(LEXICON.pronunciations[word] for word in words)):
        for pauses in itertools.product((0, 1), repeat=len(words) + 1):
            units, begins, ends = ["sil"] * pauses[0], set(), set()
            for spelling, pause in zip(spellings, pauses[1:], strict=True):
                begins.add(len(units))
                ends.add(len(units) + len(spelling) - 1)
                units += [*spelling, *["sil"] * pause]
            states = [(n, s) for n, unit in enumerate(units) for s in range(len(matrices[unit]) - 1)]
            for path in itertools.combinations_with_replacement(states, frames):
                visits = [[0, *(s + 1 for n, s in path if n == place), 0] for place in range(len(units))]
                steps = [
                    matrices[u][pair]
                    for u, visited in zip(units, visits, strict=True)
                    for pair in itertools.pairwise(visited)
                ]
                if weight := math.prod(steps) * 0.5 ** len(pauses):
                    yield (
                        tuple(leaf(model, units, begins, ends, *visit) for visit in path),
                        round(math.log(weight), 6),
                    )


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("words", [["ac", "b"], ["b", "ac", "ac"], ["ab"]])
def test_a_transcripts_states_follow_their_neighbours_across_words(double, width, words):
    model = in_context(small_recognizer(), width).acoustic
    assert set(model.tying.trees.column.tolist()) == set(range(2 + 2 * width))
    found = walks(jhmm.transcript_graph(model, LEXICON, words), 5)
    assert Counter((walk.pdfs, round(walk.weight, 6)) for walk in found) == Counter(
        spelled_out(model, words, 5)
    )


@pytest.mark.parametrize(("width", "order"), [(1, 1), (2, 2), (1, 3), (0, 4)])
def test_a_loop_in_context_is_the_union_of_its_transcripts(double, width, order):
    model = (in_context(small_recognizer(), width) if width else small_recognizer()).acoustic
    texts = [["ab", "ac", "b"], ["b", "b", "ac", "b"], ["ac", "ac", "b"]]
    loop = WordLoop(LEXICON.with_counts({("ac", ("c",)): 3}), jhmm.NGram.estimate(texts, order=order))
    sentences = itertools.chain(*(itertools.product(LEXICON.words, repeat=count) for count in range(5)))

    def paths(graph):
        return Counter((walk.pdfs, round(walk.weight, 6)) for walk in walks(graph, 4))

    assert paths(loop.graph(model)) == sum(
        (paths(loop.reference(model, sentence)) for sentence in sentences), Counter()
    )


def lattice_graph(model, loop):
    spans = Spans(*np.array([(0, 0, 4), (1, 0, 3), (-1, 3, 5), (1, 4, 9), (2, 5, 9), (2, 0, 9)]).T)
    timed = TimedGraph.of(spans, 9, loop, model)
    return timed.graph(np.asarray(model.log_transitions), model.mixtures.num_pdfs)


BUILDERS = {
    "whole": lambda model, loop: loop.graph(model),
    "reference": lambda model, loop: loop.reference(model, ["ac", "b"]),
    "lattice": lattice_graph,
}


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("builder", BUILDERS)
@pytest.mark.parametrize("kind", [WordLoop, UnitLoop])
def test_a_graphs_mass_does_not_depend_on_tying(double, kind, builder, width):
    untied = small_recognizer()
    loop = kind(untied.lexicon, untied.word_lm if kind is WordLoop else untied.unit_lm)

    def masses(model):
        """Of the paths of each length, by powers of the matrix of arcs. A hub takes no frame."""
        graph = BUILDERS[builder](model, loop)
        nodes, states = max(graph.source.max(), graph.target.max()) + 1, len(graph.pdf)
        arcs = np.zeros((nodes, nodes))
        np.add.at(arcs, (graph.source, graph.target), np.exp(graph.weight))
        through = np.linalg.solve(np.eye(nodes - states) - arcs[states:, states:], arcs[states:, :states])
        step = arcs[:states, :states] + arcs[:states, states:] @ through
        return [step[0, 1:] @ np.linalg.matrix_power(step[1:, 1:], n) @ step[1:, 0] for n in range(10)]

    expected = masses(untied.acoustic)
    assert sum(expected) > 0 and masses(in_context(untied, width).acoustic) == pytest.approx(expected, 1e-6)


def test_pronunciations_are_weighted_by_their_counts_against_the_commonest():
    lexicon = LEXICON.with_counts({("ac", ("c",)): 7, ("ac", ("a", "c")): 1})
    assert np.exp(lexicon.weights) == pytest.approx([1, 2 / 8, 1, 1])


@pytest.mark.parametrize("most", [0, 32, math.inf])
@pytest.mark.parametrize("width", [0, 2])
def test_transcripts_that_are_expanded_together_have_the_paths_that_each_has_alone(width, most):
    model, texts = (
        in_context(small_recognizer(), width).acoustic if width else small_recognizer().acoustic,
        [["ac", "b"], [], ["ab"], ["b", "b"]],
    )
    grammars = [sentence_grammar(words, None, 0.5) for words in texts]

    def paths(graph):
        return Counter((path.pdfs, round(path.weight, 5)) for path in walks(graph, 5))

    for part, grammar in zip(Expansion.of(grammars, LEXICON, model).parts(most), grammars, strict=True):
        assert paths(part.graph(model)) == paths(expand(grammar, LEXICON, model)) != {}


def test_quinphone_histories_are_merged_only_if_no_later_units_tell_their_pdfs_apart():
    tying = in_context(talker(), 2, 80).acoustic.tying
    count, random = len(tying.table), np.random.default_rng(0)
    symbols = 4 * random.integers(count, size=(3000, 4)) + [[0, 0, 2, 1]]
    places = (4 * count + 1) ** np.arange(3, -1, -1)
    merged = Histories(tying, 4 * count).merged(symbols @ places)
    later = random.integers(count, size=(3000, 2))

    def pdfs(codes):
        units = np.column_stack([codes[:, None] // places[None] % (4 * count + 1) // 4, later])
        return [
            tying.lookup(
                units[:, n],
                np.column_stack([np.tile(flags, (3000, 1)), units[:, [n - 1, n + 1, n - 2, n + 2]]]),
            )
            for n, flags in ((2, [1, 0]), (3, [0, 1]))
        ]

    assert len(set(merged.tolist())) < len(set((symbols @ places).tolist())) / 2
    np.testing.assert_array_equal(pdfs(merged), pdfs(symbols @ places))
