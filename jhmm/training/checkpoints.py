"""Training that survives a kill.

Training is deterministic, so a second run goes through it from the start, and takes each step that is on
record in place of computing it. A step's folder is named after its stage, and numbered within that. Steps
nest, and a finished one replaces those within it.

Version 1 had no stages, and numbered all of a run's steps. Such a run keeps that numbering to its end.
"""

import contextlib
import dataclasses
import json
import re
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import filelock
import jax
import numpy as np

from jhmm.adaptation.affine import Affine
from jhmm.data.hosts import ALONE, Hosts
from jhmm.data.rejections import Rejections
from jhmm.errors import JhmmError, require
from jhmm.formats.text import write_text
from jhmm.graphs.ngram import NGram
from jhmm.reporting import log
from jhmm.search.recognizer import Recognizer, Run
from jhmm.training.provenance import differences
from jhmm.training.records import Record, as_array, checksum, is_key, read_arrays, write_record
from jhmm.training.storage import DESCRIPTION, check_destination, from_record, load, save, to_record

FOLDER, RUN, STEP = "checkpoints", "run.json", "step.json"
VERSION = 2
Value = TypeVar("Value")
Adapted = tuple[Recognizer, dict[str, Affine]]


@dataclasses.dataclass
class Checkpoints:
    """Without `out` nothing is kept, and each step is simply computed."""

    out: Path | None = None
    overwrite: bool = False
    hosts: Hosts = ALONE
    version: int = VERSION
    rejections: Rejections = dataclasses.field(default_factory=lambda: Rejections(0))
    place: list[Any] = dataclasses.field(default_factory=lambda: [0])  # the stage, and the steps' numbers

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out of the directory, and find the version of any run that may be resumed."""
        with contextlib.ExitStack() as stack:
            if out := self.out:
                self.hosts.from_first(lambda: stack.enter_context(_locked(out)))
                self.version = VERSION if self.overwrite else self.hosts.from_first(lambda: _stored(out)[1])
            yield

    def completed(self, run: Run, rejections: Rejections, compute: Callable[[], Recognizer]) -> Recognizer:
        """The run's model: computed, resumed, or found finished."""
        self.rejections, hosts = rejections, self.hosts
        if out := self.out:
            if (version := hosts.from_first(lambda: _begin(out, run, self.overwrite))) is None:
                log.info("%s already has this run's model.", out)
                return hosts.from_first(lambda: load(out))
            self.version = version
        model = compute()
        model = dataclasses.replace(model, runs=(*model.runs, run))
        require(
            len(set(hosts.gathered(checksum(model)))) == 1,
            "The processes' models differ. Use hosts of one kind.",
        )
        if out:
            hosts.from_first(lambda: _end(out, model))
        return model

    def accept_rounding(self, run: Run) -> Run:
        """For features that jhmm computed. Their last bits, and so fingerprints, differed in version 1."""
        if not (self.version == 1 and (out := self.out)):
            return run
        stored = self.hosts.from_first(lambda: _stored(out)[0])
        before = {
            name: value for name, value in (stored.settings if stored else ()) if name.endswith(" data")
        }
        if changed := [name for name, value in run.settings if before.get(name, value) != value]:
            log.warning(
                "The %s cannot be compared with the unfinished run's, and is taken to be the same.",
                changed[0],
            )
        return dataclasses.replace(run, settings=tuple((dict(run.settings) | before).items()))

    def enter(self, stage: str) -> None:
        if self.version > 1:
            self.place = [re.sub(r"\W+", "_", stage), 0]

    def scratch(self, name: str) -> Path | None:
        """A folder that lasts as long as the step at hand is unfinished, if there are checkpoints."""
        if self.out is None or self.hosts.count > 1:
            return None
        return _step(self.out, [*self.place[:-1], name])

    def model(self, name: str, before: Recognizer, compute: Callable[[], Recognizer]) -> Recognizer:
        return self.adapted_model(name, before, lambda: (compute(), {}))[0]

    def adapted_model(self, name: str, before: Recognizer, compute: Callable[[], Adapted]) -> Adapted:
        """A model with its speakers' transforms. A language model that was given is not written again."""
        given = {} if before.lm_from_text else {"word_lm": before.word_lm}

        def pack(value: Adapted) -> Record:
            model, speakers = value
            arrays, description = to_record(dataclasses.replace(model, word_lm=NGram(())) if given else model)
            if transforms := list(speakers.values()):
                arrays["speakers"] = {
                    part: np.stack([getattr(own, part) for own in transforms])
                    for part in ("matrix", "offset")
                }
            return Record(arrays, description | {"speakers": list(speakers)})

        def unpack(record: Record) -> Adapted:
            names, parts = record.description.get("speakers", ()), record.arrays.get("speakers", {})
            speakers = {name: Affine(parts["matrix"][n], parts["offset"][n]) for n, name in enumerate(names)}
            return dataclasses.replace(from_record(record), **given), speakers  # type: ignore[arg-type]

        return self._remembered(name, compute, pack, unpack)

    def arrays(self, name: str, like: Any, compute: Callable[[], tuple[Any, Any]]) -> tuple[Any, Any]:
        """A pytree with the structure of `like`, and something that JSON can hold."""
        leaves, structure = jax.tree.flatten(like)

        def pack(value: tuple[Any, Any]) -> Record:
            arrays = map(as_array, jax.tree.leaves(value[0]))
            return Record({str(n): own for n, own in enumerate(arrays) if own.size}, {"facts": value[1]})

        def unpack(record: Record) -> tuple[Any, Any]:
            arrays = (
                jax.device_put(record.arrays[str(n)]) if np.size(own) else own for n, own in enumerate(leaves)
            )
            pairs = zip(arrays, leaves, strict=True)
            found = [
                jax.random.wrap_key_data(new, dtype=old.dtype) if is_key(old) else new for new, old in pairs
            ]
            return jax.tree.unflatten(structure, found), record.description["facts"]

        return self._remembered(name, compute, pack, unpack)

    def _remembered(
        self,
        name: str,
        compute: Callable[[], Value],
        pack: Callable[[Value], Record],
        unpack: Callable[[Record], Value],
    ) -> Value:
        if (out := self.out) is None:
            return compute()
        self.place[-1] += 1
        folder, rejections = _step(out, self.place), self.rejections
        record = self.hosts.from_first(lambda: _read(folder / STEP))
        if record and record.description.get("step") == name:
            rejections.reasons.update(record.description["left_out"])
            rejections.reported.update(rejections.reasons)
            return unpack(record)
        self.place.append(0)
        value = compute()
        self.place.pop()
        facts = {"step": name, "left_out": self.hosts.merged(rejections.reasons)}

        def write() -> None:
            arrays, description = pack(value)
            write_record(folder / STEP, Record(arrays, description | facts))
            for inner in folder.parent.glob(f"{folder.name}-*"):
                shutil.rmtree(inner)

        self.hosts.from_first(write)
        return value


@contextlib.contextmanager
def _locked(out: Path) -> Iterator[None]:
    check_destination(out, overwrite=True)
    new, lock = [own for own in (out / FOLDER, out, *out.parents) if not own.exists()], out / FOLDER / "lock"
    lock.parent.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(lock).acquire(blocking=False)
    except filelock.Timeout:
        raise JhmmError(
            f"Another run is writing to {out}. Wait for it, or choose another directory."
        ) from None
    try:
        with held:
            yield
    finally:
        with contextlib.suppress(OSError):
            if not (lock.parent / RUN).exists():
                lock.unlink(missing_ok=True)
                for own in dict.fromkeys([lock.parent, *new]):
                    own.rmdir()


def _step(out: Path, place: list[Any]) -> Path:
    return out / FOLDER / f"step-{'-'.join(map(str, place))}"


def _stored(out: Path) -> tuple[Run | None, int]:
    """The unfinished run in a directory, and the version of its checkpoints."""
    try:
        saved = json.loads((out / FOLDER / RUN).read_bytes())
        version = int(saved.pop("version", 1))
        run = Run.of(saved) if version <= VERSION else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None, VERSION
    return run, version


def _begin(out: Path, run: Run, overwrite: bool) -> int | None:
    """The version of the checkpoints to go on with, or None if the run is already done."""
    advice = "Choose another directory, or ask to overwrite it."
    if (out / DESCRIPTION).exists() and not overwrite:
        changed = differences(runs[-1], run) if (runs := load(out).runs) else ["its origin"]
        require(
            not changed, f"{out} already holds a model. This run differs in {', '.join(changed)}. {advice}"
        )
        _clear(out)
        return None
    stored, version = _stored(out)
    require(version <= VERSION or overwrite, f"{out} holds a later jhmm's unfinished run. Upgrade jhmm.")
    if stored:
        if not (changed := differences(stored, run)):
            log.info("Resuming the run in %s.", out)
            return version
        require(
            overwrite or not any((out / FOLDER).glob(f"*/{STEP}")),
            f"{out} holds an unfinished run. This one differs in {', '.join(changed)}. {advice}",
        )
    _clear(out)
    write_text(out / FOLDER / RUN, json.dumps({"version": VERSION} | dataclasses.asdict(run), indent=1))
    return VERSION


def _end(out: Path, model: Recognizer) -> None:
    save(model, out, overwrite=True)
    _clear(out)


def _clear(out: Path) -> None:
    (out / FOLDER / RUN).unlink(missing_ok=True)
    for step in (out / FOLDER).glob("step-*"):
        shutil.rmtree(step)
    for partial in (out / FOLDER).glob(".*.json"):  # from a kill inside a write
        partial.unlink()


def _read(file: Path) -> Record | None:
    if not file.exists():
        return None
    try:
        description = json.loads(file.read_bytes())
        return Record(read_arrays(file.parent, description), description)
    except ValueError:
        log.warning("The checkpoint in %s is damaged, so its step is done again.", file.parent)
        return None
