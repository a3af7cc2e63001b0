"""Plots. Each function returns a matplotlib figure, and needs no display."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import MaxNLocator

from jhmm.alignment.forced import Alignment
from jhmm.backends.choice import BackendChoice, choose_backend
from jhmm.criteria.mcmi import MCMI
from jhmm.errors import require, require_between, require_frames
from jhmm.estimators.hmm import HMM
from jhmm.estimators.inputs import column_names, read_series
from jhmm.features.utterances import Utterance
from jhmm.formats.arpabet import without_stress
from jhmm.graphs.builders import UnitLoop
from jhmm.graphs.lattice import Lattice
from jhmm.inference.forward_backward import posteriors
from jhmm.plot_style import Plot, colour_of
from jhmm.recognizer import Iteration, Recognizer
from jhmm.speakers.two_pass import projected, without_fmllr
from jhmm.training.passes.batching import make_batches
from jhmm.training.passes.rules import prepare, survey_all

POSTERIOR_SCALE = 0.2  # on the log-likelihoods. At 1, nearly every posterior is 0 or 1.
CONTEXT = 100  # frames on each side of a stretch that its posteriors see
DRAWN_FEATURES = 6  # of a series


def plot_training(model: Recognizer) -> Figure:
    """Draw the objective and the development error by iteration, with a column for each stage of training.

    Args:
        model: a trained recogniser.

    Returns:
        The figure.

    Raises:
        JhmmError: if the model has no training log.
    """
    require(model.log, "This model has no training log.")
    stages: list[list[Iteration]] = []
    for line in model.log:
        if not stages or line.number <= stages[-1][-1].number:
            stages.append([])
        stages[-1].append(line)
    measured = any(line.dev_error is not None for line in model.log)
    figure = Plot((4.5 * len(stages), 3 + 2.5 * measured))
    columns = figure.subplots(1 + measured, len(stages), sharex="col", squeeze=False).T
    for lines, (top, *bottom) in zip(stages, columns, strict=True):
        # An iteration measures the objective of the model before it.
        points = [(line.number - 1, line.objective) for line in lines if line.objective is not None]
        colour = colour_of(lines[0].criterion)
        top.plot(*zip(*points, strict=True), marker=".", color=colour)
        top.set(title=lines[0].criterion, ylabel="mean objective")
        if errors := [(line.number, line.dev_error) for line in lines if line.dev_error is not None]:
            bottom[0].plot(*zip(*errors, strict=True), marker=".", color=colour)
            for point in [(line.number, line.dev_error) for line in lines if line.kept]:
                bottom[0].plot(*point, "k*", markersize=11)
                bottom[0].annotate("kept", point, (0, 9), textcoords="offset points", ha="center")
            bottom[0].set(ylabel=f"development {lines[0].dev_tokens[:-1]} errors (%)")
        [top, *bottom][-1].set_xlabel("iterations done")
        top.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def plot_lattice(lattice: Lattice, links: int = 40) -> Figure:
    """Draw each link as a bar over its time, coloured by its posterior, with the best path on top.

    Thin lines join links that meet.

    Args:
        lattice: such as `make_lattices` returns.
        links: the lattice is pruned to at most so many, or to its best path.

    Returns:
        The figure.

    Raises:
        JhmmError: if `links` is below 1.
    """
    require(links >= 1, f"Draw at least one link, not {links}.")
    tries = (lattice.pruned(beam) for beam in (np.inf, *np.geomspace(20, 0.05, 60)))
    shown = next((pruned for pruned in tries if len(pruned.links) <= links), None) or lattice.pruned(0)
    shares, times = shown.link_posteriors(), np.array(shown.times) / 100
    figure = Plot()
    axes, rows, meeting = figure.subplots(), list[list[tuple[float, float]]](), dict[int, list[int]]()
    for number in np.lexsort((-shares, -shown.link_margins().round(4))):
        link, share = shown.links[number], shares[number]
        start, end = times[link.source], times[link.target]
        free = (n for n, bars in enumerate(rows) if all(end <= a or b <= start for a, b in bars))
        if (row := next(free, len(rows))) == len(rows):
            rows.append([])
        rows[row].append((start, end))
        for node in link[:2]:
            meeting.setdefault(node, []).append(row)
        colour = colormaps["Blues"](0.1 + 0.9 * share)
        axes.barh(
            row, end - start, 0.7 if link.word else 0.12, start, color=colour, ec="0.3", lw=0.5, zorder=2
        )
        style: Any = {"ha": "center", "va": "center", "size": 8, "color": "w" if share > 0.55 else "k"}
        axes.text((start + end) / 2, row, link.word, parse_math=False, **style)
    for node, levels in meeting.items():
        axes.plot([times[node]] * len(levels), levels, ".-", color="0.45", lw=0.6, markersize=3, zorder=3)
    title = f"{len(shown.links)} of {len(lattice.links)} links"
    axes.set(xlabel="seconds", yticks=[], ylim=(len(rows) - 0.4, -0.6), title=title)
    colours = ListedColormap(colormaps["Blues"](np.linspace(0.1, 1, 256)))
    figure.colorbar(ScalarMappable(cmap=colours), ax=axes, label="posterior", pad=0.01)
    figure.set_size_inches(np.clip(4 * times[-1], 8, 40), max(1.2 + 0.3 * len(rows), 2.5))
    return figure


def plot_unit(model: Recognizer, unit: str) -> Figure:
    """Draw a unit's states, each with the probability of its loop, and arcs as wide as they are likely.

    A state's column is the first frame on which it can be reached.

    Args:
        model: a recogniser.
        unit: the unit's name.

    Returns:
        The figure.

    Raises:
        JhmmError: if the model has no such unit.
    """
    topology = model.acoustic.topology(str(unit))
    matrix, depths = topology.probabilities, topology.distances()[0, 1:]
    last = depths[np.isfinite(depths)].max() + 1
    columns = [0, *np.minimum(depths, last), last + 1 - np.isfinite(depths).all()]  # The last is the exit.
    sizes, seen, places = Counter(columns), Counter[float](), []
    for column in columns:
        places.append((column, (sizes[column] - 1) / 2 - seen[column]))
        seen[column] += 1
    figure = Plot((min(1.7 * (columns[-1] + 1), 24), min(1.2 + 0.9 * max(sizes.values()), 24)))
    axes = figure.subplots()
    for source, target in np.argwhere(matrix).tolist():
        if source != target:
            start, end, share = places[source], places[target or -1], matrix[source, target]
            onward = end[0] == start[0] + 1
            arrow = FancyArrowPatch(start, end, arrowstyle="-|>", mutation_scale=11, shrinkA=17, shrinkB=17)
            arrow.set_connectionstyle("arc3", rad=0 if onward else 0.35)
            arrow.set(
                linewidth=0.3 + 5 * share, color="C0" if onward else "C1", alpha=min(0.35 + 3 * share, 1)
            )
            axes.add_patch(arrow)
    for place, label in zip(
        places, ["in", *(f"{loop:.2f}" for loop in np.diag(matrix)[1:]), "out"], strict=True
    ):
        box = {"boxstyle": "square" if label.isalpha() else "circle", "facecolor": "white"}
        axes.text(*place, label, ha="center", va="center", bbox=box)
    height = max(sizes.values()) / 2 + 0.2
    axes.set(xlim=(-0.3, columns[-1] + 0.3), ylim=(-height, height))
    axes.set_title(
        f"{unit}: loop probabilities in the states; an arc's width is its probability",
        fontsize=10,
        parse_math=False,
    )
    axes.set_axis_off()
    return figure


def plot_dimension_weights(model: Recognizer) -> Figure:
    """Draw the weight of each feature in each pdf.

    Args:
        model: a recogniser that MCMI or MDE trained.

    Returns:
        The figure.

    Raises:
        JhmmError: if every weight is 1.
    """
    acoustic = model.acoustic
    weights = np.asarray(acoustic.weighting.dimensions)
    require(
        (weights != 1).any(), "Every dimension weight of this model is 1. MCMI or MDE training learns them."
    )
    reach, figure = np.exp(np.abs(np.log(weights)).max()), Plot((11, 4.5))
    axes = figure.subplots()
    image = axes.imshow(
        weights.T, "RdBu_r", LogNorm(1 / reach, reach), aspect="auto", origin="lower", interpolation="none"
    )
    bar = figure.colorbar(image, label="weight", ticks=reach ** np.linspace(-1, 1, 5), format="%.2f")
    bar.minorticks_off()
    middles = [np.mean(acoustic.tying.pdfs(unit)) for unit in range(len(acoustic.units))]
    axes.set_xticks(middles, acoustic.units, rotation=90, fontsize=8, parse_math=False)
    axes.set(xlabel="states, by unit", ylabel="feature")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def plot_scores(
    model: Recognizer,
    features: Sequence[Any],
    transcripts: Sequence[Any],
    criterion: MCMI | None = None,
    *,
    speakers: Sequence[Any] | None = None,
    backend: BackendChoice = None,
) -> Figure:
    """Draw the scores of correct and of wrong states, weighted as MCMI does, and the mixtures that it fits.

    Args:
        model: a trained recogniser.
        features: arrays `[frame, dim]`.
        transcripts: for each array, a list of words or a string of them.
        criterion: by default `MCMI()`.
        speakers: as in `decode`.
        backend: as in `decode`.

    Returns:
        The figure.

    Raises:
        JhmmError: as `make_batches` does.
    """
    criterion = criterion or MCMI()
    batches = make_batches(model, features, transcripts, criterion, speakers=speakers, backend=backend)
    criterion, batches = prepare(criterion, model, batches)
    histogram, densities = survey_all(criterion, model.acoustic, batches)[0][0], criterion.densities
    assert densities
    counts = histogram[..., 0]
    scores = histogram[..., 1] / np.maximum(counts, 1e-30)
    ends = np.quantile(scores, [0.002, 0.998], weights=counts, method="inverted_cdf")
    edges, figure = np.linspace(ends[0] - 0.5, ends[1] + 0.5, 61), Plot((7, 4))
    axes, grid = figure.subplots(), np.linspace(edges[0], edges[-1], 400, dtype=densities.means.dtype)
    fitted = np.exp(densities.joint(jnp.asarray(grid))) / np.sum(densities.weights, 1)[:, None]
    for side, name in enumerate(("correct", "wrong")):
        heights = counts[side] / (max(counts[side].sum(), 1e-30) * (edges[1] - edges[0]))
        axes.hist(
            scores[side],
            edges.tolist(),
            weights=heights,
            alpha=0.35,
            color=f"C{side}",
            label=f"{name} states",
        )
        axes.plot(grid, fitted[side], color=f"C{side}", label=f"{name}: fitted mixture")
    axes.set(xlabel="log odds on the frame" if criterion.relative else "log-likelihood", ylabel="density")
    axes.legend()
    return figure


def plot_alignment(
    model: Recognizer,
    features: Any,
    alignment: Alignment,
    start: int = 0,
    end: int | None = None,
    *,
    samples: np.ndarray | None = None,
    origin: float = 0.0,
    backend: BackendChoice = None,
) -> Figure:
    """Draw a stretch of an alignment: words with their confidences, units, and what the model hears.

    The posteriors are those of a free loop of units, with the alignment's units drawn over them.

    Args:
        model: the recogniser that made the alignment.
        features: `[frame, dim]`, of the whole utterance.
        alignment: of those frames.
        start: the first frame to draw.
        end: one past the last.
        samples: the audio of just those frames, for a spectrogram. Without it the features are shown.
        origin: the time of frame 0.
        backend: as in `decode`.

    Returns:
        The figure.

    Raises:
        JhmmError: if the stretch is empty or outside the frames, or its features are not finite.
    """
    end, front_end, acoustic = len(features) if end is None else end, model.front_end, without_fmllr(model)
    require(0 <= start < end <= len(features), f"Give a stretch within the {len(features)} frames.")
    require_frames(features[start:end])
    require_between("origin", origin)
    shift = front_end.frame_seconds if front_end else 1
    features = projected(model, [Utterance("", features, speaker="this recording")])[0].features
    left, right = origin + start * shift, origin + end * shift
    figure = Plot((14, 9))
    top, words, units, bottom = figure.subplots(4, sharex=True, height_ratios=[3, 0.9, 0.5, 6])
    image: dict[str, Any] = {"aspect": "auto", "origin": "lower", "interpolation": "antialiased"}
    if samples is not None and front_end:
        size = round(front_end.frame_length * front_end.sample_rate)
        frames = np.lib.stride_tricks.sliding_window_view(np.pad(samples, size // 2), size)[:: size // 5]
        power = 20 * np.log10(np.abs(np.fft.rfft(frames * np.hanning(size))).T + 1e-6)
        top.imshow(
            power,
            "Greys",
            vmin=power.max() - 80,
            extent=(left, right, 0, front_end.sample_rate / 2000),
            **image,
        )
        top.set_ylabel("kHz")
    else:
        values = np.asarray(features[start:end])
        values = (values - values.mean(0)) / (values.std(0) + 1e-6)
        top.imshow(
            values.T, "RdBu_r", vmin=-3, vmax=3, extent=(left, right, -0.5, values.shape[1] - 0.5), **image
        )
        top.set_ylabel("feature")

    def box(axes: Any, label: str, first: int, last: int, **style: Any) -> None:
        if first < end and last > start:
            low, high = origin + max(first, start) * shift, origin + min(last, end) * shift
            axes.axvspan(low, high, edgecolor="grey", linewidth=0.5, **style)
            turn = 90 * (len(label.split("\n")[0]) * (right - left) > 170 * (high - low))
            axes.text(
                (low + high) / 2,
                0.5,
                label,
                ha="center",
                va="center",
                rotation=turn,
                fontsize=8,
                parse_math=False,
            )

    for (label, *span), confidence in zip(alignment.words, alignment.confidences, strict=True):
        box(words, f"{label}\n{confidence:.2f}", *span, facecolor=colormaps["RdYlBu"](confidence), alpha=0.6)
    for gap in alignment.gaps:
        box(
            words, "not aligned" + f"\n({len(gap.words)} words)" * bool(gap.words), *gap[:2], facecolor="0.85"
        )
    for label, first, last in alignment.units:
        box(units, str(label), first, last, facecolor="white")
        if first < end and last > start:
            bottom.hlines(
                acoustic.units.index(str(label) if label in acoustic.units else without_stress(str(label))),
                origin + first * shift,
                origin + last * shift,
                "C3",
                linewidth=1.2,
            )
    words.set(ylabel="words", yticks=[])
    units.set(ylabel="units" if model.units == "words" else model.units, yticks=[])

    before = min(start, CONTEXT)
    scores = POSTERIOR_SCALE * acoustic.scores(jnp.asarray(features[start - before : end + CONTEXT]))
    graph = choose_backend(backend).lay_out(UnitLoop(model.lexicon, model.unit_lm).graph(acoustic))
    heard = np.asarray(posteriors(graph, scores))
    heard = heard[before : before + end - start] @ np.eye(len(acoustic.units))[np.asarray(acoustic.pdf_units)]
    image["interpolation"] = "nearest"
    drawn = bottom.imshow(
        heard.T, "Blues", vmin=0, vmax=1, extent=(left, right, -0.5, heard.shape[1] - 0.5), **image
    )
    figure.colorbar(drawn, ax=bottom, label="posterior in a free loop; red lines are the alignment", pad=0.01)
    bottom.set_yticks(range(len(acoustic.units)), acoustic.units, fontsize=7, parse_math=False)
    bottom.set(xlim=(left, right), xlabel="seconds" if front_end else "frames")
    return figure


def plot_states(model: HMM, X: Any, start: int = 0, end: int | None = None) -> Figure:
    """Draw a series coloured by its states, above their posteriors.

    Args:
        model: a fitted `GaussianHMM` or `GMMHMM`.
        X: one sequence. Its first six features are drawn. A DataFrame's names and index label the axes.
        start: the first frame to draw. The states are found from the whole sequence.
        end: one past the last.

    Returns:
        The figure.

    Raises:
        JhmmError: if `X` has several sequences, or no frame from `start` to `end`.
    """
    series, shown = read_series(X), slice(start, end)
    require(len(series.lengths) == 1, f"X has {len(series.lengths)} sequences. Draw one at a time.")
    frames, states, shares = series.frames[shown], model.predict(X)[shown], model.predict_proba(X)[shown]
    require(len(frames), f"There is no frame from {start} to {end}. X has {len(series.frames)}.")
    index = np.asarray(X.index) if hasattr(X, "iloc") else np.zeros(0, object)
    indexed = index.dtype.kind in "iufM"
    times = (index if indexed else np.arange(len(series.frames)))[shown]
    names = column_names(X) or [f"feature {number}" for number in range(frames.shape[1])]
    count = shares.shape[1]
    colours = (
        colormaps["tab10"](range(count)) if count <= 10 else colormaps["turbo"](np.linspace(0, 1, count))
    )
    names = names[:DRAWN_FEATURES]
    figure = Plot((10, 2 + 1.7 * len(names)))
    *rows, bottom = figure.subplots(len(names) + 1, sharex=True)
    for axes, name, values in zip(rows, names, frames.T, strict=False):
        axes.plot(times, values, color="0.8", linewidth=0.6, zorder=1)
        axes.scatter(times, values, s=7, color=colours[states], linewidths=0, zorder=2)
        axes.set_ylabel(name)
    bottom.stackplot(times, shares.T, colors=colours, labels=[f"state {n}" for n in range(count)], step="mid")
    bottom.set(ylabel="posterior", ylim=(0, 1), xlabel=(X.index.name or "") if indexed else "frame")
    bottom.margins(x=0)
    figure.legend(loc="outside upper center", ncols=min(count, 8), frameon=False)
    return figure
