"""An EM iteration on ragged sequences, with 16 states of 8 Gaussians, beside hmmlearn and dynamax."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from dynamax.hidden_markov_model import DiagonalGaussianMixtureHMM

import jhmm
from experiments.benchmarks.beside_kaldi import training_set
from experiments.benchmarks.hmmlearn_peer import Hmmlearn
from experiments.benchmarks.timing import Row, in_turn, peak_megabytes, require_agreement, timed
from experiments.benchmarks.workers import started
from jhmm.data.workers import map_batches
from jhmm.training.passes import collect

STATES, GAUSSIANS, END = 16, 8, 0.01  # The last is each state's probability of ending a sequence.
LENGTHS = 100, 200, 300, 400  # dynamax has no padding, so the sequences are cut to a few lengths.


def dynamax_step(parameters: Sequence[np.ndarray], features: Sequence[np.ndarray]) -> Callable[[], float]:
    """Its E-step alone, which returns the log-likelihood. Each length is one call, on any free core."""
    model, (start, moves, weights, means, variances) = (
        DiagonalGaussianMixtureHMM(STATES, GAUSSIANS, features[0].shape[1]),
        jax.device_put(list(parameters)),
    )
    own, _ = model.initialize(
        initial_probs=start,
        transition_matrix=moves,
        emission_weights=weights,
        emission_means=means,
        emission_scale_diags=variances**0.5,
    )
    step = jax.jit(jax.vmap(model.e_step, (None, 0)))
    groups = jax.device_put(
        [np.stack(list(same)) for _, same in itertools.groupby(sorted(features, key=len), len)]
    )
    return lambda: sum(
        found[1].sum(dtype=float) for found in map_batches(lambda g: step(own, g), groups[::-1], None)
    )


def problem(etc: Path, work: Path) -> tuple[jhmm.Recognizer, list[Any], list[list[str]], Any]:
    """The model, the sequences, their labels, and the parameters as the peers take them."""
    features = [
        own[: max(n for n in LENGTHS if n <= len(own))]
        for own in training_set(etc, work)[1][::2]
        if len(own) >= 100
    ]
    texts = [["x"]] * len(features)
    random, flat = np.random.default_rng(0), np.concatenate(features)
    start, moves = np.full(STATES, 1 / STATES), 0.7 * np.eye(STATES) + 0.3 / STATES
    weights, means = np.full((STATES, GAUSSIANS), 1 / GAUSSIANS), random.choice(flat, (STATES, GAUSSIANS))
    parameters = (
        start,
        moves,
        weights,
        means.astype(float),
        np.broadcast_to(flat.var(0, float), means.shape).copy(),
    )
    topology = jhmm.Topology.from_probabilities(start, (1 - END) * moves, np.full(STATES, END))
    acoustic = jhmm.AcousticModel.from_parts(
        {"x": topology}, jhmm.Mixtures.from_components(*map(list, parameters[2:]))
    )
    model = jhmm.Recognizer(
        acoustic, jhmm.Lexicon.whole_words(["x"]), *[jhmm.NGram.estimate(texts)] * 2, units="words"
    )
    return model, features, texts, parameters


def ergodic(etc: Path, work: Path) -> Iterator[Row]:
    model, features, texts, parameters = problem(etc, work)
    acoustic, frames = model.acoustic, sum(map(len, features))
    batches = jhmm.make_batches(model, features, texts)

    def iterate() -> float:
        statistics, _ = collect(jhmm.ML(), acoustic, batches)
        jax.block_until_ready(jhmm.EM()(acoustic, statistics))
        return float(statistics.objective) - (frames - len(texts)) * np.log1p(-END) - len(texts) * np.log(END)

    def check(theirs: float) -> str:
        difference = abs(theirs / likelihood - 1)
        return require_agreement(difference < 1e-5, f"log-likelihoods within {difference:.0e}")

    name = f"EM, ergodic, {STATES} states of {GAUSSIANS} Gaussians"
    with started(Hmmlearn, parameters, features) as peer:
        (ours, compiling), (theirs, _) = in_turn(
            frames, timed(iterate), lambda: peer.seconds("iterate"), rounds=3
        )
    likelihood, memory = iterate(), (peak_megabytes(), peer.megabytes)
    yield Row(
        name,
        "hmmlearn",
        ours,
        theirs,
        40,
        compiling=compiling,
        megabytes=memory,
        check=check(sum(peer.results)),
    )
    step = dynamax_step(parameters, features)
    (ours, _), (theirs, _) = in_turn(frames, timed(iterate), timed(step), rounds=3)
    yield Row("the same", "dynamax's E-step", ours, theirs, 8, check=check(step()))
