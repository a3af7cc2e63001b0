"""What a sliding window does to the counts of forward-backward: Chesta, Laface and Nigra's figures 2 to 5."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes

import jhmm
from experiments.harness.tables import markdown
from jhmm.plot_style import Plot

LOOKAHEAD, LONG = 256, 3000  # jhmm's default, and the frames past which it uses the window
NEGLIGIBLE, FLOOR = 1e-15, 1e-32  # sums of squared errors
Speech = tuple[np.ndarray, Sequence[str]]


class Size(NamedTuple):
    recordings: int
    lookaheads: Sequence[int]  # in float64, beside the default
    criteria: Sequence[jhmm.Criterion]
    iterations: int


ML = jhmm.ML(beam=np.inf)  # The windows are measured against exact passes.
FULL, QUICK = Size(6, (100, 50), (ML, jhmm.MMI()), 8), Size(1, (), (ML,), 2)


def joined(corpus: Any, model: jhmm.Recognizer, count: int) -> list[Speech]:
    """Utterances end to end, in long recordings that align whole. Those that do not are passed over."""
    found, rows = list[Speech](), list[int]()
    for row in range(len(corpus.ids)):
        rows.append(row)
        bounds = np.cumsum([0, *(len(corpus.features[number]) for number in rows)])
        if bounds[-1] > LONG and len(found) < count:
            whole = np.concatenate([corpus.features[number] for number in rows])
            words = [word for number in rows for word in corpus.transcripts[number]]
            gaps = jhmm.align(model, [whole], [words], insist=True)[0].gaps
            found += [] if gaps else [(whole, words)]
            rows = [
                number
                for number, start, end in zip(rows, bounds, bounds[1:], strict=False)
                if gaps and not any(gap.start <= end and start <= gap.end for gap in gaps)
            ]
    if not found:
        raise SystemExit("No half minute of the training data aligns whole.")
    return found


def by_state(graph: jhmm.Graph, *, flat: bool) -> jhmm.Graph:
    """With a pdf for each state. If `flat`, a path may end in any of them."""
    states = np.arange(graph.num_states)
    arcs = [np.asarray(column) for column in (graph.source, graph.target, graph.weight)]
    if flat:
        ends = states + 1, 0 * states, 0 * states
        arcs = [np.append(column[arcs[1] > 0], new) for column, new in zip(arcs, ends, strict=True)]
    return jhmm.Graph.from_arcs(states, *arcs)


def errors_from(model: jhmm.Recognizer, speech: Speech, scale: float = 1) -> Callable[[int], np.ndarray]:
    """For a backward pass that starts flat after so many frames, each earlier frame's sum in eq. 13."""
    graph = jhmm.transcript_graph(model.acoustic, model.lexicon, speech[1])
    scores = scale * model.acoustic.scores(jax.numpy.asarray(speech[0], float))[:, graph.pdf[1:]]
    exact = np.asarray(jhmm.posteriors(by_state(graph, flat=False), scores))
    flat, posteriors = by_state(graph, flat=True), jax.jit(jhmm.posteriors)

    def errors(start: int) -> np.ndarray:
        found = np.asarray(posteriors(flat, scores, np.int32(start)))
        return np.maximum(((found - exact)[:start] ** 2).sum(1), FLOOR)

    return errors


def figure_2(axes: Axes, model: jhmm.Recognizer, recordings: Sequence[Speech]) -> None:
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


def figures_3_and_4(left: Axes, right: Axes, model: jhmm.Recognizer, speech: Speech) -> None:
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


def batches_of(
    model: jhmm.Recognizer, recordings: Sequence[Speech], criterion: jhmm.Criterion, lookahead: int
) -> Sequence[jhmm.Batch]:
    """Windows, or with no lookahead the whole recordings, for exact forward-backward."""
    features, texts = zip(*recordings, strict=True)
    if lookahead:
        competitors: Any = "words" if criterion.discriminative else None
        return jhmm.make_batches(
            model, features, texts, criterion, competitors=competitors, lookahead=lookahead
        )
    parts, lengths = (
        (model.acoustic, model.lexicon),
        np.array([len(utterance) for utterance in features], np.int32),
    )
    unigram = model.word_lm.up_to(1) if criterion.discriminative else None
    arrays: Any = (
        np.array(
            [np.pad(utterance, ((0, lengths.max() - len(utterance)), (0, 0))) for utterance in features],
            float,
        ),
        lengths,
        np.ones(len(texts)),
        np.arange(len(texts)),
        jhmm.stack_graphs([jhmm.transcript_graph(*parts, text, unigram) for text in texts]),
        unigram and jhmm.loop_graph(*parts, unigram),
    )
    return [jhmm.Batch(*arrays)]


def collect(criterion: jhmm.Criterion, model: jhmm.AcousticModel, batches: Sequence[jhmm.Batch]) -> Any:
    criterion, batches = jhmm.prepare(criterion, model, batches)
    return functools.reduce(operator.add, (jhmm.accumulate(criterion, model, batch)[0] for batch in batches))


def figure_5(axes: Axes, model: jhmm.Recognizer, recordings: Sequence[Speech], size: Size) -> None:
    """The model goes on training on these recordings alone. Each curve is measured by the exact pass."""
    exact, frames = batches_of(model, recordings, ML, 0), sum(len(features) for features, _ in recordings)
    for style, lookahead in (("o-", 0), ("x--", LOOKAHEAD), ("+:", 8))[: 2 + bool(size.lookaheads)]:
        batches, acoustic, curve = batches_of(model, recordings, ML, lookahead), model.acoustic, []
        for _ in range(size.iterations):
            acoustic, _ = jhmm.EM()(acoustic, collect(ML, acoustic, batches))
            curve.append(collect(ML, acoustic, exact).objective / frames)
        label = f"lookahead {lookahead}" if lookahead else "exact"
        axes.plot(range(1, len(curve) + 1), curve, style, label=label)
    axes.set(title="5. Training", xlabel="iteration", ylabel="log-likelihood for each frame")


def counts(
    model: jhmm.Recognizer, recordings: Sequence[Speech], size: Size, lookahead: int
) -> dict[str, Any]:
    """Each pdf's on each frame, and each Gaussian's over all the recordings."""
    # The exact pass could not hold a loop of a large vocabulary, so only these recordings' words compete.
    unigram = jhmm.NGram.estimate([text for _, text in recordings], order=1)
    model, frames = dataclasses.replace(model, word_lm=unigram), []
    for features, text in recordings:
        graph = jhmm.transcript_graph(model.acoustic, model.lexicon, text)
        scores = model.acoustic.scores(jax.numpy.asarray(features, float))
        if lookahead:
            frames += [posteriors for _, posteriors in jhmm.windowed_posteriors(graph, scores, lookahead)]
        else:
            frames.append(np.asarray(jhmm.posteriors(graph, scores)))
    found = {"ML, on a frame": np.concatenate(frames)}
    for criterion in size.criteria:
        total = collect(criterion, model.acoustic, batches_of(model, recordings, criterion, lookahead))
        found[f"{type(criterion).__name__}, summed"] = np.array(
            [total.support.occupancy, total.opposition.occupancy]
        )
    return found


def count_errors(path: Path, recordings: Sequence[Speech], size: Size) -> str:
    with jax.enable_x64():
        truth, rows = counts(load(path), recordings, size, 0), []
    for bits, lookahead in (*((64, ahead) for ahead in (LOOKAHEAD, *size.lookaheads)), (32, LOOKAHEAD)):
        with jax.enable_x64(bits == 64):
            found = counts(load(path), recordings, size, lookahead)
        errors = {name: f"{np.abs(found[name] - exact).max():.0e}" for name, exact in truth.items()}
        rows.append({"lookahead": f"{lookahead}, float{bits}"} | errors)
    frames = sum(len(features) for features, _ in recordings)
    title = (
        f"The largest difference from the counts of exact forward-backward in float64, on {frames:,} frames:"
    )
    return f"{title}\n\n{markdown(rows)}"


def load(path: Path) -> jhmm.Recognizer:
    """In the present precision."""
    model = jhmm.load(path)
    cast = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, model.acoustic)
    return dataclasses.replace(model, acoustic=cast)


def measure(path: Path, corpus: Path, out: Path, size: Size) -> str:
    """Draw the figures of the model in `path`, and return a table of the errors in its counts."""
    data = jhmm.load_corpus(corpus, model := jhmm.load(path))
    recordings = joined(data, model, size.recordings)
    example = min(range(len(data.ids)), key=lambda index: abs(len(data.transcripts[index]) - 7))
    figure = Plot((12, 8))
    panels = figure.subplots(2, 2).ravel()
    with jax.enable_x64():
        figure_2(panels[0], model := load(path), recordings)
        figures_3_and_4(panels[1], panels[2], model, (data.features[example][:], data.transcripts[example]))
        figure_5(panels[3], model, recordings, size)
    for axes in panels:
        axes.legend(fontsize=8, frameon=False)
    figure.savefig(out, dpi=90)
    return count_errors(path, recordings, size)
