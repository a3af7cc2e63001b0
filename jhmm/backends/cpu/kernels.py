"""Tell XLA where a kernel begins and ends on a CPU.

XLA runs a loop's operations one by one, at about 50 ns each. In a `native_loop` it compiles them into one
function instead, so that loops over single numbers, with trip counts that follow the data, become cheap.
Such code may not scatter, sort or multiply two matrices. Results do not depend on any of this.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jhmm import loops
from jhmm.backends.cpu.attributes import ALONE, NATIVE, mark

Index = Array | int
# The polynomial with the least relative error from 2 ** x between 0 and 1, from its highest power down.
POWERS_OF_TWO = 0.00186713127, 0.00901702776, 0.055799915, 0.24016445, 0.693151312, 1.0


def cpu() -> jax.Device:
    """The device for kernels that work on single numbers, whatever the default one is."""
    return jax.local_devices(backend="cpu")[0]


def apart(function: Callable[..., Array], *arguments: Any) -> Array:
    """Call a function that XLA may not fuse with its neighbours."""
    return mark(jax.jit(function)(*arguments), ALONE)


def native_loop(steps: Index, body: Callable[[Array, Any], Any], carry: Any) -> Any:
    """`fori_loop` from 0, as one kernel."""
    steps = loops.varying(unsigned(steps))
    traced = jax.make_jaxpr(lambda steps: loops.fori_loop(np.uint32(0), steps, body, carry))(steps)

    @jax.jit
    def kernel(steps: Array, arrays: list[Array]) -> list[Array]:
        # XLA aborts on a kernel with an argument that it has simplified away, so each adds 0 to the steps.
        steps += sum(
            (array.ravel()[0] == np.ones((), array.dtype)).astype(steps.dtype) >> 1 for array in arrays
        )
        return jax.core.eval_jaxpr(traced.jaxpr, arrays, steps)

    @jax.custom_batching.sequential_vmap
    def marked(*arguments: Any) -> list[Array]:
        arguments = jax.tree.map(lax.optimization_barrier, arguments)  # Likewise, constants stay outside.
        return mark(kernel(*arguments), NATIVE)

    return jax.tree.unflatten(jax.tree.structure(carry), marked(steps, traced.consts))


def at(array: Array, *index: Index) -> Array:
    """`array[index]`, for indices that are in range and not negative."""
    row = array.shape[len(index) :]
    sizes = *[1] * len(index), *row
    return lax.dynamic_slice(array, _corner(array, index), sizes, allow_negative_indices=False).reshape(row)


def read(array: Array, *index: Index) -> Array:
    """`at`, for an array that the loop also changes. The next change must depend on what is read.

    Otherwise, or if the reading were fused into a later operation, XLA would copy the array each time.
    """
    return apart(at, array, *index)


def after(index: Index, *values: Array) -> Array:
    """The index, which XLA takes to depend on the values. That orders a change after what reads them."""
    return unsigned(index) + sum(unsigned(value == np.ones((), value.dtype)) >> 1 for value in values)


def put(array: Array, values: Array, *index: Index) -> Array:
    """The array with `values` written from `index` on."""
    values = lax.expand_dims(values, range(array.ndim - values.ndim))
    return lax.dynamic_update_slice(array, values, _corner(array, index), allow_negative_indices=False)


def times(matrix: Array, vector: Array) -> Array:
    """Their product. Fused with anything, it would not be vectorised."""
    return apart(jnp.dot, matrix, vector)


def larger(a: Array, b: Array) -> Array:
    """One instruction, where `max` takes five to keep a NaN."""
    return lax.select(a > b, a, b)


def share(log: Array) -> Array:
    """`exp` of what is not positive. In single precision it has half of XLA's steps, and an error of 2e-7.

    It is plain arithmetic, so LLVM also vectorises it over a short array, which it does not do for `exp`.
    """
    if log.dtype != jnp.float32:
        return lax.exp(log)
    power = larger(jnp.full_like(log, -127), log * math.log2(math.e))
    whole = lax.floor(power)
    scale = lax.bitcast_convert_type(whole + (2.0**23 + 127), jnp.uint32) << 23  # the bits of 2 ** whole
    series = _polynomial(POWERS_OF_TWO, power - whole)
    return series * lax.bitcast_convert_type(scale, jnp.float32)


def log_of_sum(total: Array) -> Array:
    """`log` of what is at least 1, likewise in plain arithmetic: by the series of `artanh` near 1."""
    if total.dtype != jnp.float32:
        return lax.log(total)
    power = lax.bitcast_convert_type(total * math.sqrt(2), jnp.int32) >> 23  # with its bias of 127
    near = total * lax.bitcast_convert_type((254 - power) << 23, jnp.float32)
    ratio = (near - 1) / (near + 1)
    series = _polynomial((2 / 7, 2 / 5, 2 / 3, 2.0), ratio**2)
    return (power - 127).astype(jnp.float32) * math.log(2) + ratio * series


def _polynomial(coefficients: tuple[float, ...], point: Array) -> Array:
    """By Horner's rule, from the highest power. `jnp.polyval` would make a loop."""
    total = coefficients[0] * point + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * point + coefficient
    return total


def unsigned(values: Index) -> Array:
    return jnp.asarray(values).astype(jnp.uint32)


def _corner(array: Array, index: tuple[Index, ...]) -> list[Any]:
    return [
        np.uint32(position) if isinstance(position, int) else unsigned(position)
        for position in (*index, *[0] * (array.ndim - len(index)))
    ]
