"""The parts of jhmm's commands that have no command of their own, timed in a process of their own.

`python -m experiments.benchmarks.jhmm_tasks TASK MODEL CORPUS` prints a JSON line for each timed step.
"""

import contextlib
import dataclasses
import json
import os
import sys
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jhmm
from experiments.benchmarks.products import products
from experiments.benchmarks.timing import peak_megabytes
from jhmm.alignment.references import usable
from jhmm.backends.choice import choose_backend
from jhmm.cli.inputs import start_jax
from jhmm.decoding.decoder import make_decoder
from jhmm.features.utterances import Utterance, load_utterances
from jhmm.graphs.builders import WordLoop
from jhmm.speakers.two_pass import by_transcripts
from jhmm.training.methods import DEFAULTS, for_lattices
from jhmm.training.passes.batching import Batcher
from jhmm.training.passes.competitors import Competition
from jhmm.training.passes.rules import make_pass

ROUNDS = 3
COMPILING = "/jax/core/compile/backend_compile_duration"


@contextlib.contextmanager
def step(name: str, times: int = 1) -> Iterator[dict[str, Any]]:
    """Time what is done so many times. The dictionary takes its outcome."""
    outcome, started, before = dict[str, Any](), time.perf_counter(), os.times()
    yield outcome
    seconds, cpu_seconds = time.perf_counter() - started, sum(os.times()[:4]) - sum(before[:4])
    cost = seconds / times, cpu_seconds / times, peak_megabytes(), peak_megabytes()
    print(json.dumps({"name": name, "cost": cost, "outcome": outcome}), flush=True)


def graph(model: jhmm.Recognizer, corpus: str) -> None:
    """Builds it, or finds it in the cache."""
    with step("graph") as outcome:
        decoder = make_decoder(model.acoustic, WordLoop(model.lexicon, model.word_lm), choose_backend("cpu"))
        outcome["arcs"] = len(decoder.graph.arcs)


def lattices(model: jhmm.Recognizer, corpus: str) -> None:
    method, utterances = for_lattices(DEFAULTS["mmi"]), _heard(model, corpus)
    assert method
    batcher = Batcher(method.criterion, model, utterances, Competition(), trained=True)
    pieces = batcher.cut()[0]
    with step("lattices") as outcome:
        list(batcher.align(pieces))
        assert batcher.lattices
        outcome["density"] = batcher.lattices.density
        batcher.pack()
    run = make_pass(*method, batcher.short, model.acoustic, 0)
    run(model.acoustic)
    with step("mmi", ROUNDS) as outcome:
        outcome["frames"] = sum(int(batch.length.sum()) for batch in batcher.short)
        for _ in range(ROUNDS):
            jax.block_until_ready(run(model.acoustic).model)


def passes(model: jhmm.Recognizer, corpus: str, name: str) -> None:
    """A criterion's pass, with its update and any look at the data before it, in turn with the products."""
    (criterion, rule), compilations = DEFAULTS[name], list[float]()
    batcher = Batcher(criterion, model, _heard(model, corpus), Competition(), trained=True)
    list(batcher.align(batcher.cut()[0]))
    batcher.pack()
    features = [utterance.features[:] for utterance in batcher.utterances]
    bare = products(model.acoustic.mixtures.num_gaussians, features)

    def one_pass(criterion: jhmm.Criterion, run: Any = None) -> tuple[float, Any]:
        started = time.perf_counter()
        run = run or make_pass(criterion, rule, batcher.short, model.acoustic, 0)
        jax.block_until_ready(run(model.acoustic).model)
        return time.perf_counter() - started, run

    with step(name) as outcome:
        (first, run), _ = one_pass(criterion), bare()
        ours, theirs = np.array([(one_pass(criterion, run)[0], bare()) for _ in range(ROUNDS)]).T
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, duration_secs, **_: (
                compilations.append(duration_secs) if event == COMPILING else None
            )
        )
        changed: Any = {"mars": {"ratio": 0.9}, "mce": {"gamma": 0.9}, "mde": {"margin": 0.9}}
        if name != "mcmi":  # It has no number to change.
            one_pass(dataclasses.replace(criterion, **changed.get(name, {"acoustic_scale": 0.06})))
        outcome |= {"frames": sum(map(len, features)), "pass": ours.tolist(), "products": theirs.tolist()}
        outcome |= {"compiling": first - float(np.median(ours)), "compiling_again": sum(compilations)}


def _heard(model: jhmm.Recognizer, corpus: str) -> list[Utterance]:
    utterances = load_utterances(jhmm.read_corpus(corpus).entries, model.corpus_front_end)[0]
    utterances = usable(utterances, model.lexicon, model.acoustic, garbage=True, warn=False)[0]
    return list(by_transcripts(model, utterances).utterances)


if __name__ == "__main__":
    start_jax()
    task: Any = {"graph": graph, "lattices": lattices, "passes": passes}[sys.argv[1]]
    task(jhmm.load(sys.argv[2]), *sys.argv[3:])
