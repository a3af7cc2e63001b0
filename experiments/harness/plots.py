"""Tables of results as plots. A criterion has one colour everywhere, and a table's rows differ in marker."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from experiments.harness.tables import Row, Table
from jhmm.plot_style import DASHES, MARKERS, Plot, colour_of

LONGEST = 20  # iterations in a curve. A longer one is of a flat start.
APART = 0.06  # iterations between curves, so that equal ones do not hide each other


def plot(tables: Sequence[Table]) -> Plot:
    """For each table, the test errors with their intervals, and the development errors by iteration."""
    heights = [1.5 + 0.22 * len(table.rows) for table in tables]
    figure = Plot((12.5, sum(heights)))
    panels = figure.subplots(len(tables), 2, height_ratios=heights, squeeze=False)
    for table, (left, right) in zip(tables, panels, strict=True):
        seen, styles = Counter[str](), []
        for row in table.rows:
            criterion = row.criterion.partition(" ")[0]  # Sequential training adds the parameters' name.
            variant = seen[criterion]
            seen[criterion] += 1
            marker, dashes = MARKERS[variant % len(MARKERS)], DASHES[variant % len(DASHES)]
            styles.append((row, {"color": colour_of(criterion), "marker": marker, "linestyle": dashes}))
        _test_errors(left, table, styles)
        _dev_errors(right, styles)
    return figure


def _test_errors(axes: Axes, table: Table, styles: Sequence[tuple[Row, dict]]) -> None:
    for place, (row, style) in enumerate(styles):
        reach = np.abs(np.subtract(row.interval, row.errors))[:, None]
        axes.errorbar(row.errors, place, xerr=reach, capsize=3, **style)
    axes.set_yticks(range(len(table.rows)), [row.system for row in table.rows])
    axes.set(xlabel=f"{table.tokens[:-1]} errors on test, %", ylim=(len(table.rows) - 0.5, -0.5))
    axes.set_title(table.title, fontsize=10, loc="left", fontweight="bold")


def _dev_errors(axes: Axes, styles: Sequence[tuple[Row, dict]]) -> None:
    """Rows that decode one model in several ways share a curve."""
    compared = [(row, style) for row, style in styles if row.comparison and 0 < len(row.dev_errors) < LONGEST]
    tokens = compared[-1][0].dev_tokens if compared else ""
    curves = dict[tuple[str, tuple[float, ...]], tuple[Row, dict]]()
    for row, style in compared:
        if row.dev_tokens == tokens:
            curves.setdefault((row.criterion, tuple(row.dev_errors)), (row, style))
    axes.set_visible(bool(curves))
    for number, (row, style) in enumerate(curves.values()):
        iterations = np.arange(len(row.dev_errors)) + APART * (number - (len(curves) - 1) / 2)
        axes.plot(iterations, row.dev_errors, label=row.system, markersize=4, linewidth=1.2, **style)
    if curves:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
    axes.set(xlabel="iteration", ylabel=f"{tokens[:-1]} errors on dev, %")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
