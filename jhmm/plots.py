"""Plots. Each function returns a matplotlib figure, and needs no display."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jhmm.errors import require
from jhmm.search.recognizer import Iteration, Recognizer


def plot_training(model: Recognizer) -> Figure:
    """The objective and the development error by iteration, with a column for each stage of training."""
    require(model.log, "This model has no training log.")
    stages: list[list[Iteration]] = []
    for line in model.log:
        if not stages or line.number <= stages[-1][-1].number:
            stages.append([])
        stages[-1].append(line)
    measured = any(line.dev_error is not None for line in model.log)
    figure = Figure((4.5 * len(stages), 3 + 2.5 * measured), layout="constrained")
    columns = figure.subplots(1 + measured, len(stages), sharex="col", squeeze=False).T
    for lines, (top, *bottom) in zip(stages, columns, strict=True):
        # An iteration measures the objective of the model before it.
        points = [(line.number - 1, line.objective) for line in lines if line.objective is not None]
        top.plot(*zip(*points, strict=True), marker=".")
        top.set(title=lines[0].criterion, ylabel="objective per frame")
        if errors := [(line.number, line.dev_error) for line in lines if line.dev_error is not None]:
            bottom[0].plot(*zip(*errors, strict=True), marker=".", color="C1")
            kept = [(line.number, line.dev_error) for line in lines if line.kept]
            bottom[0].plot(*zip(*kept, strict=True), "k*", markersize=11, label="kept")
            bottom[0].set(ylabel=f"development {lines[0].dev_tokens[:-1]} errors (%)", ylim=(0, None))
            bottom[0].legend()
        [top, *bottom][-1].set_xlabel("iterations done")
        top.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
