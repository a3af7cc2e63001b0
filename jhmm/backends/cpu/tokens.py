"""Pass values along single arcs, from only the nodes that have one. For use in a `native_loop`.

Gap `t` lies just before frame `t`. In it, paths leave the states of the frame before, cross hubs, and arrive
at the states of frame `t`. Indices are unsigned and tables flat, which saves most of the checks of bounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt

from jhmm import loops
from jhmm.backends.cpu.kernels import at, larger, native_loop, put, read, unsigned
from jhmm.graphs.graph import Graph

NONE = np.uint32(2**32 - 1)
STEPS = 64  # in each nat of the table of log-additions


class Links:
    """Each node's possible arcs, as a linked list: those out of it, or going `back` those into it."""

    def __init__(self, graph: Graph, dtype: Any, *, back: bool) -> None:
        """A graph without arc tables has no hubs."""
        sizes = [layer.arc.shape[1] for layer in graph.forward.layers] or [len(graph.pdf)]
        self.states, self.nodes, self.layers = len(graph.pdf), sum(sizes), len(sizes)
        self.weight, self.pdf = graph.weight.astype(dtype), unsigned(graph.pdf)
        near, self.far = map(unsigned, (graph.target, graph.source) if back else (graph.source, graph.target))
        near = jnp.where(self.weight > -jnp.inf, near, self.nodes)

        def link(arc: Array, lists: tuple[Array, Array]) -> tuple[Array, Array]:
            (first, after), node = lists, at(near, arc)
            after = put(after, read(first, node), arc)
            return put(first, lax.select(read(after, arc) == arc, NONE, arc), node), after  # See `read`.

        empty = jnp.full(self.nodes + 1, NONE), jnp.full(len(near), NONE)
        self.first, self.after = native_loop(len(near), link, empty)
        if self.layers == 1:
            self.hubs, self.listed = unsigned(0), jnp.zeros(self.nodes + 1, jnp.uint32)
            return
        # The tables have the hubs in an order in which arcs lead onwards.
        hubs = jnp.zeros(self.nodes, jnp.uint32).at[graph.forward.origin].max(unsigned(graph.source))
        hubs = jnp.where(hubs >= self.states, hubs, 0)[:: 1 if back else -1]
        places = jnp.cumsum(hubs > 0, dtype=jnp.uint32)
        self.hubs, places = places[-1], jnp.where(hubs > 0, places - 1, self.nodes)
        self.listed = jnp.zeros(self.nodes + 1, jnp.uint32).at[places].set(hubs)

    def emits(self, node: Array) -> Array:
        """Whether it is a state. Node 0 wraps round to beyond the hubs."""
        return node - 1 < self.states - 1

    def over(self, node: Array, wanted: Any, body: Callable[[Array, Any], Any], carry: Any) -> Any:
        """`body(arc, carry)` for each of the node's arcs, if they are wanted."""
        first = lax.select(wanted, at(self.first, node), NONE)
        return loops.while_loop(
            lambda state: state[0] != NONE,
            lambda state: (at(self.after, state[0]), body(*state)),
            (first, carry),
        )[1]


class Front(NamedTuple):
    """A sweep in either direction: what has reached each node, and which nodes to visit.

    Both arrays have two halves, which change places at each step. A half of `listed` has the hubs, and then
    the states that were reached. It is visited from its end.
    """

    values: Float[Array, " 2*node"]
    listed: UInt[Array, " 2*node"]
    end: UInt[Array, ""]  # of the half that is being filled

    @classmethod
    def at_node_0(cls, links: Links, value: Any, empty: Any) -> "Front":
        values = jnp.full(2 * len(links.listed), empty).at[0].set(value)
        return cls(values, jnp.tile(links.listed, 2), links.hubs + 1)

    @staticmethod
    def filling(links: Links, step: Array) -> Array:
        """Where the half begins that this step fills."""
        return (~step & 1) * len(links.listed)

    def reach(
        self, links: Links, step: Array, node: Array, change: Callable[..., Array], empty: Any
    ) -> "Front":
        """Change a node's value. A state that was empty is listed."""
        place = self.filling(links, step) + node
        old = read(self.values, place)
        new = change(old)
        first = (old == empty) & (new != empty) & links.emits(node)
        return Front(
            put(self.values, new, place), put(self.listed, node, self.end), self.end + unsigned(first)
        )

    def visit(
        self, links: Links, step: Array, body: Callable[..., Any], carry: Any, empty: Any
    ) -> tuple["Front", Any]:
        """`body(node, value, front, carry)` for the states that the last step reached, then for the hubs."""
        filled, filling = self.filling(links, step + 1), self.filling(links, step)

        def one(state: tuple[Array, Front, Any]) -> tuple[Array, Front, Any]:
            place, front, carry = state
            node = read(front.listed, place - 1)
            slot = lax.select(node < links.states, filled, filling) + node
            value = read(front.values, slot)
            values = put(front.values, lax.select(value != value, value, empty), slot)  # See `read`.
            front, carry = body(node, value, front._replace(values=values), carry)
            return place - 1, front, carry

        # Node 0 is not visited again, so nothing else empties it.
        fresh = Front(put(self.values, empty, filling), self.listed, filling + links.hubs)
        return loops.while_loop(lambda state: state[0] > filled, one, (self.end, fresh, carry))[1:]


def _parabolas() -> np.ndarray:
    """Those that touch `log(1 + exp(-x))` in the middle of each step, up to 20 nats, and then zero."""
    share = 1 / (1 + np.exp((np.arange(20 * STEPS) + 0.5) / STEPS))
    slope, bend = -share / STEPS, share * (1 - share) / (2 * STEPS**2)
    rows = np.stack([-np.log1p(-share) - slope / 2 + bend / 4, slope - bend, bend], 1)
    return np.pad(rows, ((0, 1), (0, 0))).astype(np.float32)


PARABOLAS = _parabolas()


def log_add(a: Array, b: Array) -> Array:
    """`b` must be finite. In single precision a table is as exact as `exp` and `log`, and twice as fast."""
    if a.dtype != jnp.float32:
        return larger(a, b) + lax.log1p(lax.exp(-lax.abs(a - b)))
    steps, last = lax.abs(a - b) * STEPS, np.float32(len(PARABOLAS) - 1)
    steps = lax.select(steps < last, steps, last)
    whole, table = lax.floor(steps), jnp.asarray(PARABOLAS)
    row = lax.bitcast_convert_type(whole + 2.0**23, jnp.uint32) & 0xFFFF  # A cast would check its range.
    value, slope, bend = (at(table, row, column) for column in range(3))
    return larger(a, b) + (value + (steps - whole) * (slope + (steps - whole) * bend))
