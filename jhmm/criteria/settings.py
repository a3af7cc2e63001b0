"""Numeric settings are pytree leaves, and reach compiled code as arrays, so that a sweep compiles once."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class Tunable(eqx.Module):
    """A criterion or an update. In jhmm's classes, every field is static unless it holds numbers."""


class Unset(float):
    """A default that training may replace with one for its task. The same number, if it is given, stays."""


def added_field(default: Any, *, static: bool = False) -> Any:
    """A keyword that older checkpoints lack. At its default it does not keep them from resuming."""
    return eqx.field(default=default, static=static, kw_only=True, metadata={"added": True})


def temperature_field() -> Any:
    return added_field(Unset(1.0))


def with_array_settings(value: Value) -> Value:
    """One of jhmm's criteria or updates with its numbers on the device. Anything else comes back as it is.

    That includes a user's subclass, whose code may branch on any field. It also leaves an infinite setting,
    which switches something off, to be compiled in.
    """
    if not (isinstance(value, Tunable) and type(value).__module__.startswith("jhmm.")):
        return value

    def as_array(leaf: Any) -> Any:
        finite = isinstance(leaf, numbers.Real) and math.isfinite(leaf)
        # A Python float makes a weakly typed array, which takes the precision of whatever it meets.
        return jax.device_put(float(leaf)) if finite else leaf

    return jax.tree.map(as_array, value)


def jit_over_settings(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """`eqx.filter_jit`, but the settings of a criterion or an update among the arguments are traced too."""

    def converting(target: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            named = {name: with_array_settings(argument) for name, argument in named.items()}
            return target(*map(with_array_settings, arguments), **named)

        return call

    compiled: Any = eqx.filter_jit(function)
    wrapper = converting(compiled)
    wrapper.lower = converting(compiled.lower)
    return wrapper
