"""Joins on arrays of integers. Graphs are built with these, as a loop over arcs in Python is too slow."""

import numpy as np


def ranges(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every number of every range, after the index of its range."""
    sizes = np.maximum(ends - starts, 0)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) + (starts - np.cumsum(sizes) + sizes)[owner]


def matches(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices `i, j` of all pairs with `left[i] == right[j]`, in order. Values are not negative."""
    counts = np.bincount(right, minlength=left.max(initial=0) + 1)
    ends = np.cumsum(counts)[left]
    owner, place = ranges(ends - counts[left], ends)
    return owner, np.argsort(right, kind="stable")[place]


def groups(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each distinct set of values, in the values' order, and each row's group."""
    key, size = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        column = column.astype(np.int64) - column.min(initial=0)
        span = int(column.max(initial=0)) + 1
        if size * span >= 2**62:
            key, size = np.unique(key, return_inverse=True)[1], len(key)
        key, size = key * span + column, size * span
    return np.unique(key, return_index=True, return_inverse=True)[1:]


def numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in order, and each key's place among them. It needs less memory than `np.unique`."""
    order = np.argsort(keys)
    keys, new, places = keys[order], np.ones(len(keys), bool), np.empty(len(keys), np.int32)
    new[1:] = keys[1:] != keys[:-1]
    places[order] = np.cumsum(new, dtype=np.int32) - 1
    return keys[new], places


def scrambled(values: np.ndarray) -> np.ndarray:
    """SplitMix64's scrambling of integers."""
    mixed = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed
