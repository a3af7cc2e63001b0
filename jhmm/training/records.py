"""A record on disk: arrays in an Orbax checkpoint, and all else in one JSON file.

The file names the checkpoint and is written last, in one step, so a record is never half replaced.
"""

import dataclasses
import hashlib
import json
import os
import re
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jhmm.errors import JhmmError, require
from jhmm.formats.text import write_text

_CHECKPOINT = re.compile(r"parameters-[0-9a-f]{12}")


class Record(NamedTuple):
    arrays: dict[str, Any]
    description: dict[str, Any]


def write_record(file: Path, record: Record) -> None:
    folder, name = file.parent, f"parameters-{os.urandom(6).hex()}"
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with _checkpointer() as checkpointer:
            checkpointer.save(folder.resolve() / name, record.arrays)
        description = record.description | {"parameters": name, "checksum": checksum(record.arrays)}
        lines = (
            f"{json.dumps(key)}: {json.dumps(value, default=_plain)}" for key, value in description.items()
        )
        write_text(file, "{\n" + ",\n".join(lines) + "\n}\n")
    except (OSError, ValueError) as error:  # The second is TensorStore's.
        for part in folder.glob(f"{name}*"):
            shutil.rmtree(part, ignore_errors=True)
        full = "No space left" in str(error)
        reason = "the disk is full" if full else getattr(error, "strerror", None) or _first_line(error)
        raise JhmmError(f"Cannot save in {folder}: {reason}. What was saved before is whole.") from error
    for old in folder.iterdir():
        if _CHECKPOINT.match(old.name) and old.name != name:
            shutil.rmtree(old)


def read_arrays(folder: Path, description: dict[str, Any]) -> dict[str, Any]:
    """Raises `JhmmError` with only the reason."""
    try:
        checkpoint = folder.resolve() / description["parameters"]
        require(_CHECKPOINT.fullmatch(description["parameters"]) and checkpoint.is_dir(), "no parameters")
        with _checkpointer() as checkpointer:
            arrays = checkpointer.restore(checkpoint)
        require(checksum(arrays) == description["checksum"], "the parameters fail their checksum")
    except Exception as error:  # Orbax has no one type for a checkpoint that it cannot read.
        raise JhmmError(_first_line(error)) from error
    return arrays


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_array(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def checksum(arrays: Any) -> str:
    return hashlib.sha256(
        b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(arrays))
    ).hexdigest()


def _checkpointer() -> Any:
    """It waits for no other process."""
    import orbax.checkpoint as ocp  # slow to import

    own = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=own, active_processes={own})
    return ocp.Checkpointer(
        ocp.PyTreeCheckpointHandler(multiprocessing_options=alone), multiprocessing_options=alone
    )


def _first_line(error: Exception) -> str:
    return f"{error}".partition("\n")[0][:120]


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
