"""XLA's undocumented attributes of calls, and a probe of whether this jaxlib still honours them.

They only say where kernels begin and end. Without them results are the same, and come more slowly.
"""

import functools
import re
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import jax
import jaxlib
from jax import lax

from jhmm.reporting import log

ALONE = {"inlineable": "false"}  # The call is not fused with its neighbours.
NATIVE = ALONE | {"xla_cpu_small_call": "true"}  # And it is compiled into one function.
PROBED = ("0.10.2",)  # Versions of jaxlib that honour them, which are spared the probe's compilation.
Support = Literal["honoured", "ignored", "refused"]

_lock = threading.Lock()


def mark(results: Any, attributes: Mapping[str, str]) -> Any:
    """Give the attributes to the call that made these results."""
    with _lock:
        support = _support()
    return results if support == "refused" else _set(results, attributes)


def probe() -> Support:
    """Compile a small loop as a native call, and look for a kernel of its name in the executable."""

    def probed_loop(values: jax.Array, steps: jax.Array) -> jax.Array:
        return lax.fori_loop(0, steps, lambda _, values: values + values[::-1], values)

    device = jax.sharding.make_single_device_sharding(jax.local_devices(backend="cpu")[0])
    values, steps = (jax.ShapeDtypeStruct(*kind, sharding=device) for kind in (((4096,), "f4"), ((), "i4")))
    try:
        marked = jax.jit(lambda *arguments: _set(jax.jit(probed_loop)(*arguments), NATIVE))
        executable: Any = marked.lower(values, steps).compile().runtime_executable()
    except Exception:  # Nothing here is documented, so neither are the ways in which it may fail.
        return "refused"
    serialise = getattr(executable, "serialize", bytes)
    return "honoured" if re.search(rb"probed_loop[\w.]*_kernel", serialise()) else "ignored"


@functools.cache
def _support() -> Support:
    if jaxlib.__version__ in PROBED:
        return "honoured"
    with ThreadPoolExecutor(1) as pool:  # A new thread is outside the caller's traces and meshes.
        support = pool.submit(probe).result()
    if support != "honoured":
        log.warning(
            "jaxlib %s does not compile jhmm's CPU loops as single kernels. Results are right, but training "
            "and decoding are slower. For full speed, install jax and jaxlib %s.",
            jaxlib.__version__,
            PROBED[-1],
        )
    return support


def _set(results: Any, attributes: Mapping[str, str]) -> Any:
    from jax.experimental.xla_metadata import set_xla_metadata  # A release without it fails the probe.

    return set_xla_metadata(results, **attributes)
