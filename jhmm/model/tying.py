"""Which pdf each state of each unit uses."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from jhmm.errors import require


class Tying(eqx.Module):
    """A table from (unit, state) to pdf. States that name the same pdf share their Gaussians."""

    table: Int[Array, "unit state"]  # -1 past a unit's last state

    @classmethod
    def from_pdfs(cls, pdfs: Sequence[Sequence[int]]) -> "Tying":
        """Build from each unit's pdfs, state by state."""
        used = {pdf for unit in pdfs for pdf in unit}
        require(used and used == set(range(len(used))), "Number the pdfs 0, 1, 2, ... without gaps.")
        width = max(map(len, pdfs))
        return cls(
            jax.device_put(np.array([[*unit] + [-1] * (width - len(unit)) for unit in pdfs], np.int32))
        )

    @classmethod
    def untied(cls, num_states: Sequence[int]) -> "Tying":
        """A pdf for every state, given each unit's number of states."""
        ends = np.cumsum(num_states).tolist()
        return cls.from_pdfs([range(end - states, end) for end, states in zip(ends, num_states, strict=True)])

    @property
    def num_pdfs(self) -> int:
        return int(np.max(np.asarray(self.table))) + 1

    def pdfs(self, unit: int) -> list[int]:
        return [pdf for pdf in np.asarray(self.table)[unit].tolist() if pdf >= 0]
