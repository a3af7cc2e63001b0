"""Describe a run, so that a model can record it and a second run can be told from the first."""

import dataclasses
import hashlib
import importlib.metadata
import platform
import re
import shlex
import sys
import types
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jhmm.corpus.lattice_files import audio_digest
from jhmm.criteria.settings import Unset
from jhmm.features.sharding import local_shard
from jhmm.features.utterances import LONG, Utterance
from jhmm.io.records import as_array, checksum
from jhmm.parallel.hosts import Hosts
from jhmm.recognizer import Recognizer, Run
from jhmm.training.recipe import Recipe

PACKAGES = "jhmm", "jax", "jaxlib", "numpy", "optax", "equinox"
# These options are recorded by their effect, as "lda" and "features".
_RESOLVED = "lda_mllt", "splice", "lda_dimensions", "sample_rate", "normalise", "normalise_variance", "deltas"
LONGEST = 200  # characters of a setting, past which it becomes a fingerprint


def describe_run(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    dev: Sequence[Utterance],
    trained: bool,
    genders: Mapping[str, str] | None,
    hosts: Hosts,
) -> Run:
    data = _of_data(utterances, hosts)
    fingerprints = {
        "training data": data,
        "development data": _of_data(dev, hosts),
        "initial model": _digest(checksum(model), model.word_weights, model.unit_weights) if trained else "",
        "lexicon": _digest(
            model.lexicon.entries, model.lexicon.weights, model.lexicon.silence, model.phone_map
        ),
        "language model": _digest(model.word_lm.entries),
        "genders": _digest(sorted((genders or {}).items())),
    }
    options = {field.name: getattr(recipe, field.name) for field in dataclasses.fields(recipe)}
    options = {name: value for name, value in options.items() if name not in _RESOLVED}
    options |= {"update": recipe.rule, "lda": recipe.lda, "units": model.units, "features": model.front_end}
    described = ((name, _described(value)) for name, value in options.items())
    settings = {name: text if len(text) <= LONGEST else "#" + _digest(text) for name, text in described}
    versions = [
        ("python", platform.python_version()),
        *((package, importlib.metadata.version(package)) for package in PACKAGES),
    ]
    program = Path(sys.argv[0]).name.replace("__main__.py", "jhmm")
    settings |= {name: "#" + digest for name, digest in fingerprints.items()}
    return Run(
        shlex.join([program, *sys.argv[1:]]), tuple(versions), int(recipe.seed), data, tuple(settings.items())
    )


def differences(old: Run, new: Run) -> list[str]:
    """A setting that only one has comes from another version of jhmm, and does not count."""
    before = dict(old.settings)
    return [
        f"the {name.replace('_', ' ')}"
        + ("" if "#" in (value[0], before[name][0]) else f" ({before[name]} then, {value} now)")
        for name, value in new.settings
        if before.get(name, value) != value
    ]


def _digest(*values: Any) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:16]


def _of_data(utterances: Sequence[Utterance], hosts: Hosts) -> str:
    """Of the audio rather than its features, whose last bits may differ between machines."""

    def contents(utterance: Utterance) -> str:
        if utterance.entry:
            return audio_digest(utterance.entry)
        return _digest(
            [
                checksum(utterance.features[start : start + LONG])
                for start in range(0, len(utterance.features), LONG)
            ]
        )

    heard = hosts.merged({utterance.id: contents(utterance) for utterance in local_shard(utterances)})
    return _digest(
        [
            _digest(
                u.id,
                heard[u.id],
                u.words,
                u.speaker,
                u.weight,
                sorted(u.withheld),
                u.segments,
                u.lattice and u.lattice.links,
            )
            for u in utterances
        ]
    )


def _is_default(setting: Any, field: dataclasses.Field[Any]) -> bool:
    return isinstance(setting, Unset) or setting == field.default


def _described(value: Any, within: tuple[int, ...] = ()) -> str:
    """Like `repr`, without addresses. An optax optimiser's settings are in its functions' closures."""
    if id(value) in within:
        return "..."
    within = (*within, id(value))
    if isinstance(value, types.FunctionType):
        return value.__qualname__ + _described(
            [cell.cell_contents for cell in value.__closure__ or ()], within
        )
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = (
            f"{field.name}={_described(getattr(value, field.name), within)}"
            for field in dataclasses.fields(value)
            # A field that is newer than a checkpoint must not, at its default, keep that from resuming.
            if not (field.metadata.get("added") and _is_default(getattr(value, field.name), field))
        )
        return f"{type(value).__name__}({', '.join(fields)})"
    if isinstance(value, tuple | list | Mapping):
        items = value.items() if isinstance(value, Mapping) else value
        return f"[{', '.join(_described(element, within) for element in items)}]"
    if hasattr(value, "__array__") and not isinstance(value, type):
        return repr(as_array(value).tolist())
    return re.sub(" at 0x[0-9a-f]+", "", str(value)) or "''"
