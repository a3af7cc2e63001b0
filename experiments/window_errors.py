"""Figures 2 to 5 of Chesta, Laface and Nigra, "Piecewise HMM Discriminative Training", and count errors.

python -m experiments.long_recordings.figures MODEL an4/etc/an4_train.fileids OUT.png
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cyclopts
import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jhmm
from jhmm.cli.inputs import start_jax
from jhmm.criteria.batch import Batch
from jhmm.data.batches import pack_batches
from jhmm.data.utterances import LONG, Utterance
from jhmm.graphs.graph import Edges
from jhmm.inference.window import LOOKAHEAD, outside
from jhmm.training.passes import collect
from jhmm.training.rivals import Rivals

NEGLIGIBLE, FLOOR = 1e-15, 1e-32  # sums of squared errors
Speech = tuple[np.ndarray, Sequence[str]]


def joined(corpus: Any, model: "jhmm.Recognizer", count: int) -> list[Speech]:
    """Speakers' utterances end to end, of those that make a long recording which aligns whole."""

    def speaker(rows: Any) -> Speech:
        features, texts, *_ = zip(*rows, strict=True)
        return np.concatenate(features), list(itertools.chain(*texts))

    speakers = (speaker(rows) for _, rows in itertools.groupby(zip(*corpus, strict=True), lambda row: row[3]))
    whole = (s for s in speakers if len(s[0]) > LONG and not jhmm.align(model, [s[0]], [s[1]])[0].gaps)
    return list(itertools.islice(whole, count))


def errors_from(model: "jhmm.Recognizer", speech: Speech, scale: float = 1) -> Callable[[int], np.ndarray]:
    """For a backward pass that starts flat after so many frames, each earlier frame's sum in eq. 13."""
    graph = jhmm.transcript_graph(model.acoustic, model.lexicon, speech[1])
    scores, states = scale * model.acoustic.scores(speech[0].astype(float))[:, graph.pdf], len(graph.pdf)  # type: ignore[arg-type]
    graph = dataclasses.replace(graph, pdf=np.arange(states, dtype=np.int32), num_pdfs=states)  # type: ignore[arg-type]
    exact, posteriors = np.asarray(jhmm.posteriors(graph, scores)), jax.jit(jhmm.posteriors)
    edges: Any = outside(states, float), np.r_[-np.inf, np.zeros(states - 1)]
    flat = graph.within(Edges(*edges))

    def errors(start: int) -> np.ndarray:
        found = np.asarray(posteriors(flat, scores, np.int32(start)))
        return np.maximum(((found - exact)[:start] ** 2).sum(1), FLOOR)

    return errors


def figure_2(axes: Axes, model: "jhmm.Recognizer", recordings: Sequence[Speech]) -> None:
    reach = LOOKAHEAD + 50
    for scale in (1, jhmm.MMI().acoustic_scale):
        worst = np.zeros(reach)
        for speech in recordings:
            errors = errors_from(model, speech, scale)
            for start in range(reach, len(speech[0]), 97):
                worst = np.maximum(worst, errors(start)[: -reach - 1 : -1])
        axes.semilogy(worst, label=f"acoustic scale {scale:g}")
    axes.axvline(LOOKAHEAD, color="grey", linestyle=":", label="default lookahead")
    axes.set(title="2. The largest error", xlabel="frames before the start", ylabel="sum of squared errors")


def figures_3_and_4(left: Axes, right: Axes, model: "jhmm.Recognizer", speech: Speech) -> None:
    errors, frames = errors_from(model, speech), len(speech[0])
    for start in (frames // 4, frames // 2, 3 * frames // 4):
        left.semilogy(errors(start), label=f"from frame {start}")
    left.set(title="3. Three backward passes", xlabel="frame", ylabel="sum of squared errors")
    starts = np.arange(1, frames)
    safe = [np.argmax(np.append(errors(start) >= NEGLIGIBLE, True)) for start in starts.tolist()]
    right.plot(starts, safe, label=f"last frame with an error below {NEGLIGIBLE:g}")
    right.plot(starts, starts, ":", color="grey", label="the start itself")
    for label, first, _ in jhmm.align(model, [speech[0]], [speech[1]])[0].words:
        right.axhline(first, color="0.85", linewidth=0.7, zorder=0)
        right.text(frames, first, str(label), ha="right", va="bottom", fontsize=8)
    right.set(title="4. Where the paths have merged", xlabel="start of the backward pass", ylabel="frame")


def whole(model: "jhmm.Recognizer", recordings: Sequence[Speech], criterion: "jhmm.Criterion") -> list[Batch]:
    """Batches for exact forward-backward, however long the recordings are."""
    features, texts = zip(*recordings, strict=True)
    acoustic, lexicon = model.acoustic, model.lexicon
    if not criterion.discriminative:
        return list(
            pack_batches(features, [jhmm.transcript_graph(acoustic, lexicon, text) for text in texts])
        )
    loop = Rivals().loop(model, [Utterance("", own, tuple(text)) for own, text in recordings], False)
    graphs = [jhmm.transcript_graph(acoustic, lexicon, text, loop.language_model) for text in texts]
    return list(pack_batches(features, graphs, loop.graph(acoustic)))


def windows(
    model: "jhmm.Recognizer", recordings: Sequence[Speech], criterion: "jhmm.Criterion", lookahead: int
) -> Sequence[Batch]:
    features, texts = zip(*recordings, strict=True)
    return jhmm.make_batches(model, features, texts, criterion, lookahead=lookahead)


def figure_5(axes: Axes, model: "jhmm.Recognizer", recordings: Sequence[Speech]) -> None:
    """The model goes on training on these recordings alone. Each curve is measured by the exact pass."""
    exact, frames = whole(model, recordings, jhmm.ML()), sum(len(own) for own, _ in recordings)
    for style, lookahead in (("o-", 0), ("x--", LOOKAHEAD), ("+:", 8)):
        batches = windows(model, recordings, jhmm.ML(), lookahead) if lookahead else exact
        acoustic, curve = model.acoustic, []
        for _ in range(8):
            acoustic, _ = jhmm.EM()(acoustic, collect(jhmm.ML(), acoustic, batches)[0])
            curve.append(collect(jhmm.ML(), acoustic, exact)[0].objective / frames)
        axes.plot(range(1, 9), curve, style, label=f"lookahead {lookahead}" if lookahead else "exact")
    axes.set(title="5. Training", xlabel="iteration", ylabel="log-likelihood for each frame")


def count_errors(path: Path, recordings: Sequence[Speech]) -> None:
    """Against exact float64 counts: each pdf's on each frame, and each Gaussian's over all the recordings."""
    print("| largest error in a count | on a frame, ML | in all, ML | in all, MMI |\n" + "|---" * 4 + "|")
    truth: list[np.ndarray] = []
    for double, lookahead in (
        (True, 0),
        (True, LOOKAHEAD),
        (True, 100),
        (True, 50),
        (False, 0),
        (False, LOOKAHEAD),
    ):
        with jax.enable_x64(double):
            model, frames = load(path), []
            for features, text in recordings:
                graph = jhmm.transcript_graph(model.acoustic, model.lexicon, text)
                scores = model.acoustic.scores(jax.numpy.asarray(features, float))
                pieces = jhmm.windowed_posteriors(graph, scores, lookahead) if lookahead else None
                frames += (
                    [own for _, own in pieces] if pieces else [np.asarray(jhmm.posteriors(graph, scores))]
                )
            counts = [np.concatenate(frames)]
            for criterion in (jhmm.ML(), jhmm.MMI()):
                arguments = model, recordings, criterion
                batches = windows(*arguments, lookahead) if lookahead else whole(*arguments)
                total = collect(criterion, model.acoustic, batches)[0]
                counts.append(
                    np.array([side.occupancy for side in (total.support, total.opposition) if side])
                )
        if truth:
            cells = " | ".join(f"{np.abs(a - b).max():.0e}" for a, b in zip(counts, truth, strict=True))
            name = f"lookahead {lookahead}" if lookahead else "exact"
            print(f"| float{64 if double else 32}, {name} | {cells} |", flush=True)
        truth = truth or counts


def load(path: Path) -> "jhmm.Recognizer":
    """In the present precision."""
    model = jhmm.load(path)
    cast = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, model.acoustic)
    return dataclasses.replace(model, acoustic=cast)


def main(model: Path, corpus: Path, out: Path, *, speakers: int = 6) -> None:
    """MODEL is one that `jhmm train` wrote."""
    start_jax()
    recognizer = jhmm.load(model)
    data = jhmm.load_corpus(corpus, recognizer)
    recordings = joined(data, recognizer, speakers)
    print(f"{len(recordings)} recordings, {sum(len(own) for own, _ in recordings)} frames\n")
    count_errors(model, recordings)
    figure = Figure((12, 8), layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    with jax.enable_x64():
        recognizer, example = (
            load(model),
            next(n for n, text in enumerate(data.transcripts) if len(text) == 7),
        )
        figure_2(panels[0], recognizer, recordings)
        figures_3_and_4(
            panels[1], panels[2], recognizer, (data.features[example][:], data.transcripts[example])
        )
        figure_5(panels[3], recognizer, recordings)
    for axes in panels:
        axes.legend(fontsize=8)
    figure.savefig(out, dpi=90)


if __name__ == "__main__":
    cyclopts.run(main)
