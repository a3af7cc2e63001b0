"""Kaldi's training pass, Viterbi alignment and accumulation, on a copy of a jhmm model.

This module runs in worker processes, and does not import JAX.
"""

import math
import time
from collections.abc import Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import kaldi_hmm_gmm as kaldi
import kaldifst
import numpy as np

# The settings of Kaldi's train_mono.sh.
ACOUSTIC_SCALE, SELF_LOOP_SCALE, BEAM, RETRY_BEAM = 0.1, 0.1, 10, 40


class PlainModel(NamedTuple):
    """Units are numbered from 1 and silence is the first. Pdfs follow the units' states in order."""

    topologies: list[np.ndarray]
    mixtures: list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # weights, means and variances
    pronunciations: list[tuple[int, list[int]]]  # a word's number, from 1, and its units


class Timing(NamedTuple):
    seconds: float
    overhead: float  # the part of `seconds` that Python's calls took
    log_likelihood: float
    pdfs: list[list[int]]  # empty where alignment failed


def _transition_model(topologies: Sequence[np.ndarray]) -> tuple[Any, Any]:
    entries = []
    for unit, matrix in enumerate(topologies, 1):
        states = len(matrix) - 1
        entries.append(f"<TopologyEntry> <ForPhones> {unit} </ForPhones>")
        for state, row in enumerate(np.roll(matrix[1:], -1, axis=1)):
            arcs = " ".join(f"<Transition> {target} {row[target]}" for target in np.flatnonzero(row))
            entries.append(f"<State> {state} <PdfClass> {state} {arcs} </State>")
        entries.append(f"<State> {states} </State> </TopologyEntry>")
    topology = kaldi.HmmTopology()
    topology.read("\n".join(["<Topology>", *entries, "</Topology>"]))
    tree = kaldi.monophone_context_dependency(topology.phones, topology.get_phone_to_num_pdf_classes())
    return kaldi.TransitionModel(tree, topology), tree


def _mixtures(mixtures: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> tuple[Any, Any]:
    """The model, and empty statistics for it."""
    model, statistics = kaldi.AmDiagGmm(), kaldi.AccumAmDiagGmm()
    for weights, means, variances in mixtures:
        mixture = kaldi.DiagGmm(*means.shape)
        mixture.set_weights(weights)
        mixture.set_invvars_and_means(1 / variances, means)
        mixture.compute_gconsts()
        model.add_pdf(mixture)
    statistics.init(model, kaldi.GmmUpdateFlags.kGmmAll)
    return model, statistics


def _lexicon(pronunciations: Sequence[tuple[int, list[int]]]) -> Any:
    half, states = math.log(2), 3  # State 0 starts, 1 is between words, and 2 comes before a silence.
    arcs = [f"0 1 0 0 {half}", f"0 2 0 0 {half}", "2 1 1 0 0"]
    for word, units in pronunciations:
        source = 1
        for unit in units[:-1]:
            arcs.append(f"{source} {states} {unit} {word} 0")
            source, states, word = states, states + 1, 0
        arcs += [f"{source} {target} {units[-1]} {word} {half}" for target in (1, 2)]
    lexicon = kaldifst.compile("\n".join([*arcs, "1"]))
    kaldifst.arcsort(lexicon, sort_type="olabel")
    return lexicon


def serve(pipe: Connection, plain: PlainModel, data: Sequence[tuple[np.ndarray, list[int]]]) -> None:
    """Build the graphs, then time one pass over `data` for each request."""
    transitions, tree = _transition_model(plain.topologies)
    options = kaldi.TrainingGraphCompilerOptions(transition_scale=1, self_loop_scale=SELF_LOOP_SCALE)
    compiler = kaldi.TrainingGraphCompiler(transitions, tree, _lexicon(plain.pronunciations), [], options)
    graphs = [compiler.compile_graph_from_text(words) for _, words in data]
    pdf_of = transitions.transition_id_to_pdf_array()
    config = kaldi.AlignConfig(beam=BEAM, retry_beam=RETRY_BEAM, careful=False)
    one = np.ones((1, 1), np.float32)

    def accumulate(
        model: Any, statistics: Any, features: Sequence[np.ndarray], pdfs: list[list[int]]
    ) -> float:
        add, total = statistics.accumulate_for_gmm, 0.0
        for frames, own in zip(features, pdfs, strict=True):
            for frame, pdf in zip(frames, own, strict=False):
                total += add(model, frame, pdf, 1.0)
        return total

    pipe.send("ready")
    while pipe.recv():
        model, statistics = _mixtures(plain.mixtures)
        started, paths = time.perf_counter(), []
        for (frames, _), graph in zip(data, graphs, strict=True):
            scores = kaldi.DecodableAmDiagGmmScaled(model, transitions, frames, ACOUSTIC_SCALE)
            paths.append(
                kaldi.align_utterance_wrapper(config, "", ACOUSTIC_SCALE, graph, scores, 0, 0, 0, 0, 0)[-2]
            )
        seconds = time.perf_counter() - started
        pdfs = [[pdf_of[step] for step in path] for path in paths]
        started = time.perf_counter()
        total = accumulate(model, statistics, [frames for frames, _ in data], pdfs)
        seconds += time.perf_counter() - started

        # The same calls with one Gaussian of one dimension leave next to nothing but their overhead.
        tiny, columns = (
            _mixtures([(one[0], one, one)] * len(plain.mixtures)),
            [f[:, :1].copy() for f, _ in data],
        )
        started = time.perf_counter()
        accumulate(*tiny, columns, pdfs)
        pipe.send(Timing(seconds, time.perf_counter() - started, total, pdfs))
