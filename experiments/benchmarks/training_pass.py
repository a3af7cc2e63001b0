"""Time jhmm's Baum-Welch pass beside Kaldi's alignment and accumulation: same model, data and cores.

make peers
.venv/bin/python -m experiments.benchmarks.training_pass MODEL CORPUS
"""

import multiprocessing
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING

import cyclopts
import numpy as np

from experiments.benchmarks.kaldi_peer import PlainModel, serve

if TYPE_CHECKING:
    import jhmm


def plain_model(model: "jhmm.Recognizer") -> PlainModel:
    acoustic, mixtures, lexicon = model.acoustic, model.acoustic.mixtures, model.lexicon
    weights, means, variances, pdf = map(
        np.asarray, (mixtures.weights, mixtures.means, mixtures.variances, mixtures.pdf)
    )
    return PlainModel(
        [acoustic.topology(unit).probabilities for unit in acoustic.units],
        [(weights[pdf == own], means[pdf == own], variances[pdf == own]) for own in range(mixtures.num_pdfs)],
        [
            (lexicon.numbers[word] + 1, [acoustic.units.index(u) + 1 for u in units])
            for word, units in lexicon.entries
        ],
    )


def main(model: Path, corpus: Path, repeats: int = 7) -> None:
    """MODEL is a monophone model that `jhmm train` wrote, and CORPUS its training data."""
    import jhmm  # Kaldi's worker processes import this module, and should not start JAX.
    from jhmm.training.passes import collect

    recognizer = jhmm.load(model)
    features, texts = jhmm.load_corpus(corpus, recognizer)[:2]
    frames, cores = sum(map(len, features)), len(os.sched_getaffinity(0))
    data = [
        (own, [recognizer.lexicon.numbers[word] + 1 for word in text])
        for own, text in zip(features, texts, strict=True)
    ]
    context, pipes = multiprocessing.get_context("spawn"), []
    for core in range(cores):
        pipe, far = context.Pipe()
        context.Process(
            target=serve, args=(far, plain_model(recognizer), data[core::cores]), daemon=True
        ).start()
        far.close()
        pipes.append(pipe)
    batches = jhmm.make_batches(recognizer, features, texts)
    for pipe in pipes:
        pipe.recv()

    rows = []
    for _ in range(1 + repeats):  # The first round compiles and warms up.
        started = time.perf_counter()
        statistics, _ = collect(jhmm.ML(), recognizer.acoustic, batches)
        ours = time.perf_counter() - started
        collect(jhmm.ML("best"), recognizer.acoustic, batches)
        viterbi = time.perf_counter() - started - ours
        for pipe in pipes:
            pipe.send(True)
        timings = [pipe.recv() for pipe in pipes]
        # The mean over workers gives Kaldi a perfect balance of load.
        rows.append((ours, *np.mean([(t.seconds - t.overhead, t.overhead) for t in timings], 0), viterbi))
    for pipe in pipes:
        pipe.send(False)

    aligned = jhmm.align(recognizer, features, texts)
    pairs = [
        pair
        for core, t in enumerate(timings)
        for pair in zip(aligned[core::cores], t.pdfs, strict=True)
        if pair[1]
    ]
    agreement = np.concatenate([own.pdfs == theirs for own, theirs in pairs])
    print(f"{recognizer.acoustic.mixtures.num_gaussians} Gaussians, {frames} frames, {cores} cores")
    print(f"Kaldi aligned {len(pairs)} of {len(data)} utterances, {agreement.mean():.1%} of frames as jhmm.")
    print(
        f"Log-likelihood per frame: jhmm {statistics.objective / frames:.2f} with transitions, "
        f"Kaldi {sum(t.log_likelihood for t in timings) / len(agreement):.2f} without."
    )
    if agreement.mean() < 0.9:
        raise SystemExit("The two disagree, so their times cannot be compared.")
    seconds = np.array(rows[1:])
    columns = {
        "jhmm, Baum-Welch, microseconds per frame": 1e6 * seconds[:, 0] / frames,
        "jhmm, Viterbi, microseconds per frame": 1e6 * seconds[:, 3] / frames,
        "Kaldi, Viterbi, microseconds per frame": 1e6 * seconds[:, 1] / frames,
        "Python overhead, not charged to Kaldi": 1e6 * seconds[:, 2] / frames,
        "Kaldi's time over jhmm's Baum-Welch": seconds[:, 1] / seconds[:, 0],
        "Kaldi's time over jhmm's Viterbi": seconds[:, 1] / seconds[:, 3],
    }
    for name, values in columns.items():
        print(f"{name:42} median {np.median(values):5.2f}, range {values.min():.2f} to {values.max():.2f}")
    print(f"jhmm compiled for {rows[0][0] - np.median(seconds[:, 0]):.0f} s, once.")


if __name__ == "__main__":
    cyclopts.run(main)
