"""The CPU's layouts, with the names and the order of arguments that `jhmm.inference` dispatches on."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jhmm.backends.cpu import matrix, recursions, segments, timed
from jhmm.backends.cpu.lanes import over_lanes


def _graph_first(function: Callable[..., Any]) -> Any:
    return staticmethod(lambda graph, scores, *more: function(scores, graph, *more))


def _in_lanes(function: Callable[..., Any]) -> Any:
    return _graph_first(over_lanes(function))


def _one_by_one(function: Callable[..., Any]) -> Any:
    return _graph_first(jax.custom_batching.sequential_vmap(function))


@dataclasses.dataclass(frozen=True)
class Lanes:
    """Under `vmap` the utterances go on the last axis, and the loop stops at the longest one's last frame."""

    total = _in_lanes(recursions.total)
    occupancy = _in_lanes(recursions.occupancy)
    gain = _in_lanes(recursions.gain)
    best = _in_lanes(recursions.best)
    path = _in_lanes(recursions.path)
    advance = _in_lanes(recursions.advance)
    look_back = _in_lanes(recursions.look_back)
    segment_scores = staticmethod(segments.segment_scores)


@dataclasses.dataclass(frozen=True)
class Matrix(Lanes):
    """For a complete graph. A whole sweep is one kernel."""

    sweep = staticmethod(matrix.sweep)
    best_sweep = staticmethod(matrix.best_sweep)


@dataclasses.dataclass(frozen=True)
class ScaledMatrix(Matrix):
    """For a complete graph whose weights stay such that it `is_connected`."""

    sweep = staticmethod(matrix.scaled_sweep)


@dataclasses.dataclass(frozen=True)
class Timed:
    """For a lattice. Only the states and arcs in its schedule are visited."""

    total = _one_by_one(timed.total)
    occupancy = _one_by_one(timed.occupancy)
    gain = _one_by_one(timed.gain)
    best = _one_by_one(timed.best)
    path = _one_by_one(timed.path)
