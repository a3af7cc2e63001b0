"""The options that join several processes, and how such a process starts and ends."""

import contextlib
import dataclasses
import logging
import os
import sys

from cyclopts import Parameter

from jhmm.errors import JhmmError, require
from jhmm.reporting import log

PATIENCE = 60  # seconds without a sign of life from another process


@Parameter(name="*", group="Several hosts")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Hosts:
    """Run the same command on each.

    Parameters
    ----------
    distributed
        Join the other processes that Slurm, Open MPI or Cloud TPU started.
    coordinator
        Or join them at this address and port of process 0, as in node1:8476.
    processes
        With --coordinator, how many there are.
    process_id
        With --coordinator, which this is, from 0.
    """

    distributed: bool = False
    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = None

    def join(self, devices: int = 1) -> bool:
        """Whether there are other processes. It must come before any use of JAX.

        Without an accelerator, it makes so many CPU devices.
        """
        import jax

        explicit = [own is not None for own in (self.coordinator, self.processes, self.process_id)]
        require(
            all(explicit) or not any(explicit), "--coordinator, --processes and --process-id go together."
        )
        require(
            0 <= (self.process_id or 0) < (self.processes or 1),
            "--process-id must be from 0 to one less than --processes.",
        )
        if devices > 1:
            with contextlib.suppress(RuntimeError):  # If JAX has started, it keeps the devices that it has.
                jax.config.update("jax_num_cpu_devices", devices)
        if together := self.distributed or all(explicit):
            self._initialize()
            if jax.process_index():
                log.setLevel(logging.WARNING)
        return together

    def _initialize(self) -> None:
        import jax

        address = self.coordinator
        local = (address or "").startswith(("localhost:", "127.0.0.1:"))
        try:
            jax.distributed.initialize(
                address,
                self.processes,
                self.process_id,
                heartbeat_timeout_seconds=PATIENCE,
                coordinator_bind_address=address if local else None,
            )
        except ValueError:
            raise JhmmError(
                "No cluster was detected. Give --coordinator HOST:PORT, --processes and --process-id."
            ) from None


def leave(status: int) -> None:
    """At an ordinary exit, JAX would wait for processes that are waiting for this one."""
    if (jax := sys.modules.get("jax")) and jax.distributed.is_initialized():
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)
