"""Spread batches over devices, and add up their results over all devices of all processes.

Each device keeps its own running sum, so none waits for another until the one collective at the end.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jhmm.criteria.batch import Batch
from jhmm.data.hosts import ALONE, Hosts
from jhmm.data.sums import Sum
from jhmm.data.workers import map_batches
from jhmm.errors import require
from jhmm.reporting import track

AXIS = "devices"
Function = Callable[..., tuple[Any, Any]]


@dataclasses.dataclass(frozen=True)
class Devices:
    """So many of each process's devices."""

    count: int = 1
    hosts: Hosts = ALONE

    def check(self) -> None:
        present, kind = jax.local_device_count(), jax.default_backend().upper()
        advice = (
            f"Set JAX_NUM_CPU_DEVICES={self.count} before JAX starts." if kind == "CPU" else "Ask for fewer."
        )
        require(
            self.count <= present,
            f"{self.count} devices are asked for, and there are {present} on {kind}. {advice}",
        )
        require(
            set(self.hosts.gathered(self.count)) == {self.count},
            "Give every process the same number of devices.",
        )


ONE = Devices()


class Running(NamedTuple):
    """For a function that takes one more argument, a running term, and returns it with its batch added."""

    empty: Callable[[], Any]
    batches: int  # On one device so many share a term, which spares a large model a copy for each.


class Sweep:
    """`function(*constants, batch)` on every batch. It returns a term to add up, and a result of its own."""

    def __init__(
        self, devices: Devices, function: Function, *constants: Any, running: Running | None = None
    ) -> None:
        self.function, self.constants, self.sum, self.size = function, constants, Sum(), devices.count
        self.hosts = devices.hosts
        self.mesh, self.running = _mesh(self.size, (jax.process_index(),)), running
        if self.size > 1:
            arrays, static = eqx.partition((constants, [running.empty()] if running else []), eqx.is_array)
            self.constants = eqx.combine(jax.device_put(arrays, NamedSharding(self.mesh, P())), static)

    def __call__(self, batches: Iterable[Batch], description: str | None, count: int) -> Iterator[Any]:
        """Each batch's own result, in order."""

        def results() -> Iterator[Any]:
            run, groups = self._spread, _alike(batches, self.size)
            if self.size == 1:
                run, groups = self._run, _groups(iter(batches), self.running.batches if self.running else 1)
            for term, own in map_batches(run, groups, None, finish=jax.block_until_ready):
                self.sum.add(term)
                yield from own

        return track(results(), description, count) if description else results()

    def _run(self, group: Sequence[Batch]) -> tuple[Any, list[Any]]:
        term, rest = self.running and self.running.empty(), []
        for batch in map(jax.device_put, group):
            arguments = *self.constants, batch
            term, own = _in_place((self.function, arguments), term) if term else self.function(*arguments)
            rest.append(jax.device_get(own))
        return term, rest

    def _spread(self, group: Sequence[Batch]) -> tuple[Any, list[Any]]:
        rows = jax.device_get(list(group))
        rows += [dataclasses.replace(rows[0], length=0 * rows[0].length)] * (self.size - len(rows))  # no work
        stack = jax.tree.map(lambda *own: np.stack(own), *rows), np.arange(self.size) < len(group)
        stack = jax.device_put(stack, NamedSharding(self.mesh, P(AXIS)))
        term, own = _step(self.function, self.mesh, self.constants, stack)
        own = jax.device_get(own)
        return term, [jax.tree.map(lambda array, row=row: array[row], own) for row in range(len(group))]

    def total(self) -> Any:
        """Of the terms, over all devices of all processes."""
        if self.size == self.hosts.count == 1:
            return self.sum.total
        mesh = _mesh(
            self.size, tuple(range(self.hosts.count)) if self.hosts.count > 1 else (jax.process_index(),)
        )

        def joined(array: jax.Array) -> jax.Array:
            rows = [own.data for own in (array if self.size > 1 else array[None]).addressable_shards]
            return jax.make_array_from_single_device_arrays(
                (mesh.size, *rows[0].shape[1:]), NamedSharding(mesh, P(AXIS)), rows
            )

        with self.hosts.collective():
            total = _collective(mesh, jax.tree.map(joined, self.sum.total))
            return jax.device_put(jax.tree.map(lambda own: jax.device_get(own.addressable_data(0)), total))


@functools.cache
def _mesh(size: int, processes: tuple[int, ...]) -> Mesh:
    return Mesh([own for process in processes for own in jax.local_devices(process)[:size]], (AXIS,))


def _alike(batches: Iterable[Batch], size: int) -> Iterator[list[Batch]]:
    """Up to so many in a row that have one shape."""

    def shape(batch: Batch) -> Any:
        leaves, structure = jax.tree.flatten(batch)
        return structure, [own.shape for own in leaves]

    for _, run in itertools.groupby(batches, shape):
        yield from _groups(run, size)


def _groups(batches: Iterator[Batch], size: int) -> Iterator[list[Batch]]:
    while group := list(itertools.islice(batches, size)):
        yield group


@eqx.filter_jit(donate="all-except-first")
def _in_place(call: tuple[Function, Sequence[Any]], term: Any) -> tuple[Any, Any]:
    return call[0](*call[1], term)


@eqx.filter_jit
def _step(function: Function, mesh: Mesh, constants: Any, stack: tuple[Batch, jax.Array]) -> tuple[Any, Any]:
    arrays, static = eqx.partition(constants, eqx.is_array)

    def one(arrays: Any, row: Any) -> Any:
        batch, real = jax.tree.map(lambda own: own[0], row)
        before, after = eqx.combine(arrays, static)
        term, own = function(*before, batch, *after)
        term = jax.tree.map(lambda array: jnp.where(real, array, 0), term)
        return jax.tree.map(lambda array: array[None], (term, own))

    # Unchecked, so that a user's criterion needs no marks on its own loops.
    return jax.shard_map(one, mesh=mesh, in_specs=(P(), P(AXIS)), out_specs=P(AXIS), check_vma=False)(
        arrays, stack
    )


@functools.partial(jax.jit, static_argnums=0)
def _collective(mesh: Mesh, sums: Any) -> Any:
    def add(rows: Any) -> Any:
        return jax.lax.psum(jax.tree.map(lambda own: own[0], rows), AXIS)

    return jax.shard_map(add, mesh=mesh, in_specs=P(AXIS), out_specs=P())(sums)
