"""Check jhmm's MMI against Kaldi's: one pass and one update of the same model, on the same lattices.

    micromamba create -y -p KALDI -c conda-forge 'kaldi=*=cpu*'
    python -m experiments.benchmarks.kaldi_mmi LibriSpeech WORK --kaldi KALDI

Kaldi trains a SAT model on a slice of `train`, and makes the lattices of a slice of `dev`.
"""

import contextlib
import dataclasses
import functools
import operator
import os
import re
import shutil
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import cyclopts
import numpy as np

import jhmm
from experiments.benchmarks import kaldi_recipe as recipe
from experiments.benchmarks import kaldi_tasks as tasks
from experiments.benchmarks.kaldi_data import JOBS, read_rows
from experiments.benchmarks.kaldi_recipe import SAT, all_jobs, run, run_jobs
from experiments.benchmarks.slices import empty_folder, slice_corpus
from experiments.harness.tables import markdown
from jhmm.backends.choice import choose_backend
from jhmm.features.batches import pack_batches
from jhmm.formats import kaldi_model
from jhmm.formats.feature_files import index_archive
from jhmm.graphs.schedule import Schedule, Spans
from jhmm.io.exchange.parts import to_mixtures

EVERY, SHORTEST = 12, 60  # The slices have one utterance in so many, and the monophones take the shortest.
SCALE = 0.1
# Neither side cancels what numerator and denominator share, as Kaldi does that by transition and jhmm by pdf.
MMI = jhmm.MMI(SCALE, cancel=False, temperature=1.0)
EBW = jhmm.EBW(2.0, 400.0, parameters=("means", "variances"))
Rows = Sequence[Sequence[str]]


def lattice_graph(rows: Rows, pdfs: Sequence[int]) -> jhmm.Graph:
    """From a lattice in Kaldi's plain text form, with its graph costs alone. `pdfs` is by transition id.

    Each arc with a transition id becomes a state that lasts one frame.
    """
    leaving, ends, states = defaultdict(list), {}, [0]  # A node's arcs: a state or 0, a node, and a weight
    for node, *rest in rows:
        weight = -float(rest[-1].split(",")[0]) if len(rest) in (1, 4) else 0.0
        if len(rest) < 2:
            ends[node] = weight
            continue
        states += [pdfs[int(rest[1])]] * (rest[1] != "0")
        leaving[node].append((len(states) - 1 if rest[1] != "0" else 0, rest[0], weight))

    def onward(node: str, so_far: float) -> Iterator[tuple[int, str, float]]:
        """The states that come next, with the nodes after them. The end is state 0."""
        if node in ends:
            yield 0, "", so_far + ends[node]
        for state, after, weight in leaving[node]:
            yield from [(state, after, so_far + weight)] if state else onward(after, so_far + weight)

    frames, waiting, arcs = {0: -1}, [(0, rows[0][0])], []
    while waiting:
        source, node = waiting.pop()
        for target, after, weight in onward(node, 0.0):
            arcs.append((source, target, weight))
            if target not in frames:
                frames[target] = frames[source] + 1
                waiting.append((target, after))
    sources, targets, weights = map(np.array, zip(*arcs, strict=True))
    items, starts = np.array(sorted(frames.items())[1:]).T
    schedule = Schedule.of(Spans(items, starts, starts + 1), sources, targets, starts.max() + 1)
    graph = jhmm.Graph.without_tables(states[1:], sources, targets, weights, None)
    return dataclasses.replace(graph, schedule=schedule, num_pdfs=max(pdfs) + 1)


def _run_kaldi(corpus: Path) -> None:
    """It leaves its results as text, in the present folder."""
    recipe.prepare(corpus, SHORTEST)
    for train in (recipe.train_monophones, recipe.train_triphones, recipe.train_lda_mllt, recipe.train_sat):
        train()
    tasks.prepare_sample(str(corpus / "dev"))
    tasks.make_lattices("13", "5000", "7")
    tasks.mmi_pass(cancel="false")
    features = tasks.SAMPLE_FEATURES
    run_jobs(
        f"copy-feats {features} ark:features.JOB && copy-int-vector ark:sample/ali.JOB ark,t:paths.JOB"
        " && lattice-copy --write-compact=false ark:sample/lattices.JOB ark,t:lattices.JOB"
        f" && gmm-acc-stats-ali {SAT.model} {features} ark:sample/ali.JOB aligned.JOB"
        f" && gmm-rescore-lattice {SAT.model} ark:sample/lattices.JOB {features} ark:-"
        f" | lattice-to-post {tasks.TRAINING_SCALE} ark:- ark:/dev/null ark,t:totals.JOB"
    )
    for side in ("aligned", "numerator", "denominator"):
        run(f"gmm-sum-accs --binary=false {side}.txt {all_jobs(f'{side}.JOB')}")
    shutil.copy("lang/phones.txt", SAT.folder)


def _table(name: str) -> dict[str, list[str]]:
    return {key: rest for job in JOBS for key, *rest in read_rows(Path(f"{name}.{job}"))}


def _numbers(name: str, token: str) -> np.ndarray:
    """All that follow this token in Kaldi's accumulators."""
    parts = re.findall(rf"<{token}>\s+\[?([^\]<]*)", Path(f"{name}.txt").read_text())
    return np.array(" ".join(parts).split(), float)


def _jhmm_pass(model: jhmm.AcousticModel) -> jhmm.Statistics:
    transitions = kaldi_model.read_model(Path(SAT.model))[0]
    counts = list(map(len, transitions.probabilities))
    pdfs = [-1, *np.repeat([pdf for _, _, pdf in transitions.triples], counts).tolist()]
    blocks = (block for job in JOBS for block in Path(f"lattices.{job}").read_text().strip().split("\n\n"))
    lattices = {key.strip(): list(map(str.split, lines)) for key, *lines in map(str.splitlines, blocks)}
    paths, files = (
        _table("paths"),
        dict(row for job in JOBS for row in index_archive(Path(f"features.{job}"))),
    )
    if set(paths) != set(lattices):
        raise SystemExit("Kaldi did not align every utterance that has a lattice.")

    references, competitors = [], []
    for key, path in paths.items():
        start = lattices[key][0][0]
        nodes = [start, *(f"aligned-{frame}" for frame in range(len(path)))]
        arcs = [[*nodes[frame : frame + 2], step, "0"] for frame, step in enumerate(path)]
        references.append(lattice_graph([*arcs, nodes[-1:]], pdfs))
        # jhmm scores only the states of a lattice, and Kaldi's may lack the transcript's. They get no weight.
        competitors.append(lattice_graph([*lattices[key], *arcs, [nodes[-1], "1e6,0"]], pdfs))
    batches = pack_batches([files[key].read() for key in paths], references, competitors)
    laid_out = map(choose_backend(None).lay_out, batches)
    return functools.reduce(operator.add, (jhmm.accumulate(MMI, model, batch)[0] for batch in laid_out))


def _compared(model: jhmm.AcousticModel) -> Mapping[str, tuple[Any, Any]]:
    """Kaldi's arrays and jhmm's."""
    ours, old = _jhmm_pass(model), model.mixtures
    denominator = sum(float(total) for [total] in _table("totals").values())
    objective = SCALE * _numbers("aligned", "total_like") - denominator
    found = {"objective for each frame": (objective / float(ours.frames), ours.objective / ours.frames)}
    for side, moments in {"numerator": ours.support, "denominator": ours.opposition}.items():
        sums = moments.first + moments.occupancy[:, None] * old.centre[None]
        squares = moments.second + old.centre[None] * (sums + moments.first)
        found[f"{side} occupancies"] = _numbers(side, "OCCUPANCY"), moments.occupancy
        found[f"{side} sums"] = _numbers(side, "MEANACCS"), sums
        found[f"{side} sums of squares"] = _numbers(side, "DIAGVARACCS"), squares
    updated = to_mixtures(kaldi_model.read_model(Path("sample/mmi.mdl"))[1]), EBW(model, ours)[0].mixtures
    for name in ("means", "variances"):
        found[f"EBW's change in the {name}"] = tuple(
            getattr(new, name) - getattr(old, name) for new in updated
        )
    print(f"{old.num_gaussians:,} Gaussians, on {float(ours.frames):,.0f} frames:\n")
    return found


def _row(name: str, theirs: np.ndarray, ours: np.ndarray) -> dict[str, str]:
    theirs, ours = (np.asarray(array, float).ravel() for array in (theirs, ours))
    sizes = [np.sqrt(np.mean(array**2)) for array in (theirs, ours, theirs - ours)]
    return {
        "root mean square of the": name,
        "Kaldi": f"{sizes[0]:.5g}",
        "jhmm": f"{sizes[1]:.5g}",
        "difference": f"{sizes[2]:.1e}",
    }


def main(corpus: Path, work: Path, /, *, kaldi: Path) -> None:
    """
    Parameters
    ----------
    corpus
        LibriSpeech's folder, as the experiments take it.
    work
        It gets Kaldi's files, in a folder that a second run uses again.
    kaldi
        The folder whose bin has Kaldi's programs.
    """
    os.environ["PATH"] = f"{kaldi.resolve() / 'bin'}{os.pathsep}{os.environ['PATH']}"
    corpus, folder = corpus.resolve(), work.resolve() / "kaldi-mmi"
    if not (folder / SAT.folder / "phones.txt").exists():
        part = slice_corpus(corpus, ["train", "dev"], EVERY, empty_folder(folder) / "corpus")
        with contextlib.chdir(folder):
            _run_kaldi(part)
    with contextlib.chdir(folder):
        found = _compared(jhmm.import_model(SAT.model, lexicon=corpus / "lexicon.txt").acoustic)
    print(markdown([_row(name, *arrays) for name, arrays in found.items()]))


if __name__ == "__main__":
    cyclopts.run(main)
