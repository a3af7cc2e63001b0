"""Compare the criteria on speechocean's phones: jhmm's default form of each, and its paper's.

jhmm train DATA/train --lexicon DATA/lexicon.txt --gaussians 4 --dev DATA/dev --out MODEL
python -m experiments.criteria MODEL DATA WORK
"""

import dataclasses
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import cyclopts
import jax
import numpy as np

import jhmm
from jhmm.cli.inputs import start_jax
from jhmm.data.corpus import read_corpus
from jhmm.data.rejections import Rejections
from jhmm.data.utterances import Utterance, load_utterances
from jhmm.formats.text import write_text
from jhmm.graphs.builders import UnitLoop
from jhmm.reporting import show_progress
from jhmm.search.error_rates import rate_of
from jhmm.search.segmentation import SegmentSet, segment_batches, segmented
from jhmm.search.tuning import DevSet
from jhmm.training.growth import learn_graphs
from jhmm.training.methods import DEFAULTS
from jhmm.training.recipe import Recipe
from jhmm.training.stages import run_stage

CONTROL, GRAPHS = "ml (control)", "SMG, ml"
PUBLISHED_ITERATIONS = {"mmi": 4, "mars": 3, "mce": 4, "mce-segment": 4, "mcmi": 3, "mde": 3}


class Row(NamedTuple):
    recipe: Recipe
    start: str | None = None  # the row whose model it goes on from, if not MODEL
    segments: bool = False  # whether to count segment errors too


def rows() -> dict[str, Row]:
    table = {CONTROL: Row(Recipe(), segments=True)}
    for name, iterations in PUBLISHED_ITERATIONS.items():
        segments = name == "mce-segment"
        table[name] = Row(Recipe(*DEFAULTS[name]), segments=segments)
        table[f"{name}, published"] = Row(Recipe(*jhmm.as_published(name), iterations), segments=segments)
    table[GRAPHS] = Row(Recipe(topology="smg"), segments=True)
    for name in ("mce-segment", "mce-segment, published"):
        table[f"SMG, {name}"] = table[name]._replace(start=GRAPHS)
    return table


def train(row: Row, model: jhmm.Recognizer, data: dict[str, list[Utterance]]) -> jhmm.Recognizer:
    arguments = row.recipe, model, data["train"], data["dev"], Rejections(len(data["train"]), 0)
    model = learn_graphs(*arguments, None) if row.recipe.markov_graphs else run_stage(*arguments)
    dev = DevSet(model.acoustic, UnitLoop(model.lexicon, model.unit_lm), data["dev"])
    return dataclasses.replace(model, unit_weights=dev.tune(model.acoustic, model.unit_weights)[0])


def measure(row: Row, model: jhmm.Recognizer, utterances: list[Utterance]) -> dict[str, Any]:
    result: dict[str, Any] = {"phones": jhmm.decode(model, [u.features for u in utterances], phones=True)}
    if row.segments:
        batches = segment_batches(model.acoustic, utterances)
        result["segments"] = SegmentSet(batches).count(model.acoustic).tolist()
    return result


def report(results: dict[str, Any], references: dict[str, list[list[str]]]) -> None:
    def cells(errors: jhmm.ErrorRate, control: jhmm.ErrorRate) -> str:
        low, high = errors.interval
        return f" {errors.rate:.2f} ({low:.1f} to {high:.1f}) | {1 - errors.rate / control.rate:.1%} |"

    def segment_errors(name: str, part: str) -> jhmm.ErrorRate:
        wrong, total = np.array(results[name][part]["segments"]).T
        return rate_of(np.stack([wrong, 0 * wrong, 0 * wrong, total], 1))

    print("| phone errors, % | dev | gain | test | gain | P(better) on test | seconds |\n" + "|---" * 7 + "|")
    for name, own in results.items():
        line = f"| {name} |"
        for part, truth in references.items():
            pair = own[part]["phones"], results[CONTROL][part]["phones"]
            line += cells(*(jhmm.error_rate(truth, texts) for texts in pair))
        print(f"{line} {jhmm.probability_better(truth, *pair):.2f} | {own['seconds']:.0f} |")
    print("\n| segment errors, % | dev | gain | test | gain |\n" + "|---" * 5 + "|")
    for name, own in results.items():
        if "segments" in own["dev"]:
            control = rows()[name].start or CONTROL
            line = "".join(
                cells(segment_errors(name, part), segment_errors(control, part)) for part in references
            )
            print(f"| {name} |{line}")


def main(model: Path, data: Path, work: Path, *, only: list[str] | None = None) -> None:
    """DATA has train, dev and test. WORK keeps each finished row, so that a second run goes on from there."""
    start_jax()
    first, corpus = jhmm.load(model), {}
    for part in ("train", "dev", "test"):
        entries = read_corpus(data / part)
        rejections = Rejections(len(entries), 0)
        # Every row trains and is measured on the segments that the starting model finds.
        corpus[part] = segmented(
            first, load_utterances(entries, first.corpus_front_end, rejections), rejections
        )
    results = {}
    for name, row in rows().items():
        folder = work / name.replace(", ", "-").replace(" (control)", "")
        if not (folder / "result.json").exists():
            if only and name not in (*only, CONTROL):
                continue
            start = jhmm.load(work / row.start.replace(", ", "-")) if row.start else first
            started = time.perf_counter()
            trained = train(row, start, corpus)
            result: dict[str, Any] = {"seconds": time.perf_counter() - started}
            result |= {part: measure(row, trained, corpus[part]) for part in ("dev", "test")}
            jhmm.save(trained, folder, overwrite=True)
            write_text(folder / "result.json", json.dumps(result))
            jax.clear_caches()  # One process cannot hold every row's compiled code.
        results[name] = json.loads((folder / "result.json").read_text())
    report(results, {part: [first.lexicon.spell(u.words) for u in corpus[part]] for part in ("dev", "test")})


if __name__ == "__main__":
    with show_progress():
        cyclopts.run(main)
