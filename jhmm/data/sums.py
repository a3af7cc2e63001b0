"""Add up statistics."""

import operator
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np


class Sum:
    """Sums are taken on the host, where float64 is always to be had."""

    total: Any = None

    def add(self, term: Any) -> None:
        term = jax.tree.map(lambda array: np.asarray(array, np.float64), term)
        self.total = term if self.total is None else jax.tree.map(operator.add, self.total, term)

    def result(self) -> Any:
        return jax.tree.map(lambda array: np.asarray(array, jax.dtypes.canonicalize_dtype(float)), self.total)


def summed(terms: Iterable[Any]) -> Any:
    """None if there are none."""
    total = Sum()
    for term in terms:
        total.add(term)
    return total.result()
