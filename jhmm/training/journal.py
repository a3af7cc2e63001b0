"""Training that survives a kill.

Training is deterministic, so a second run goes through it from the start, and takes each step that is on
record in place of computing it. Steps nest and are numbered, and a finished one replaces those within it.
"""

import contextlib
import contextvars
import dataclasses
import json
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import filelock
import jax
import numpy as np

from jhmm.data import hosts
from jhmm.data.rejections import Rejections
from jhmm.data.shares import merged
from jhmm.errors import JhmmError, require
from jhmm.formats.text import write_text
from jhmm.reporting import log
from jhmm.search.recognizer import Recognizer, Run
from jhmm.training.provenance import differences
from jhmm.training.records import Record, as_array, checksum, is_key, read_arrays, write_record
from jhmm.training.storage import DESCRIPTION, check_destination, from_record, load, save, to_record

FOLDER, RUN, STEP = "checkpoints", "run.json", "step.json"
Value = TypeVar("Value")


@dataclasses.dataclass
class _Journal:
    out: Path
    overwrite: bool
    rejections: Rejections = dataclasses.field(default_factory=lambda: Rejections(0))
    place: list[int] = dataclasses.field(default_factory=lambda: [0])

    @property
    def folder(self) -> Path:
        return self.out / FOLDER

    def step(self, place: list[int]) -> Path:
        return self.folder / f"step-{'-'.join(map(str, place))}"


_journal = contextvars.ContextVar[_Journal | None]("journal", default=None)


@contextlib.contextmanager
def writing_to(out: Path | None, *, overwrite: bool = False) -> Iterator[None]:
    """Within this block, training keeps its checkpoints in `out`, and saves its model there."""
    with contextlib.ExitStack() as stack:
        if out:
            hosts.from_first(lambda: stack.enter_context(_locked(out)))
        stack.callback(_journal.reset, _journal.set(_Journal(out, overwrite) if out else None))
        yield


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


def completed(run: Run, rejections: Rejections, compute: Callable[[], Recognizer]) -> Recognizer:
    """The run's model: computed, resumed, or found finished."""
    if journal := _journal.get():
        journal.rejections = rejections
        if hosts.from_first(lambda: _begin(journal, run)):
            log.info("%s already has this run's model.", journal.out)
            return hosts.from_first(lambda: load(journal.out))
    model = compute()
    model = dataclasses.replace(model, runs=(*model.runs, run))
    require(
        len(set(hosts.gathered(checksum(model)))) == 1, "The processes' models differ. Use hosts of one kind."
    )
    if journal:
        hosts.from_first(lambda: _end(journal, model))
    return model


def _begin(journal: _Journal, run: Run) -> bool:
    """Whether the run is already done."""
    out, advice = journal.out, "Choose another directory, or ask to overwrite it."
    if (out / DESCRIPTION).exists() and not journal.overwrite:
        changed = differences(runs[-1], run) if (runs := load(out).runs) else ["its origin"]
        require(
            not changed, f"{out} already holds a model. This run differs in {', '.join(changed)}. {advice}"
        )
        _clear(journal)
        return True
    try:
        changed = differences(Run.of(json.loads((journal.folder / RUN).read_bytes())), run)
    except (OSError, ValueError, KeyError, TypeError):
        pass
    else:
        if not changed:
            log.info("Resuming the run in %s.", out)
            return False
        require(
            journal.overwrite or not any(journal.folder.glob(f"*/{STEP}")),
            f"{out} holds an unfinished run. This one differs in {', '.join(changed)}. {advice}",
        )
    _clear(journal)
    write_text(journal.folder / RUN, json.dumps(dataclasses.asdict(run), indent=1))
    return False


def _end(journal: _Journal, model: Recognizer) -> None:
    save(model, journal.out, overwrite=True)
    _clear(journal)


def _clear(journal: _Journal) -> None:
    (journal.folder / RUN).unlink(missing_ok=True)
    for own in journal.folder.glob("step-*"):
        shutil.rmtree(own)
    for own in journal.folder.glob(".*.json"):  # from a kill inside a write
        own.unlink()


def scratch(name: str) -> Path | None:
    """A folder that lasts as long as the step at hand is unfinished, if there are checkpoints."""
    journal = _journal.get()
    if journal is None or hosts.count() > 1:
        return None
    return journal.folder / f"{journal.step(journal.place[:-1]).name}-{name}"


def remembered_model(name: str, compute: Callable[[], Recognizer]) -> Recognizer:
    return _remembered(name, compute, to_record, from_record)


def remembered_arrays(name: str, like: Any, compute: Callable[[], tuple[Any, Any]]) -> tuple[Any, Any]:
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
        found = [jax.random.wrap_key_data(new, dtype=old.dtype) if is_key(old) else new for new, old in pairs]
        return jax.tree.unflatten(structure, found), record.description["facts"]

    return _remembered(name, compute, pack, unpack)


def _remembered(
    name: str,
    compute: Callable[[], Value],
    pack: Callable[[Value], Record],
    unpack: Callable[[Record], Value],
) -> Value:
    if (journal := _journal.get()) is None:
        return compute()
    journal.place[-1] += 1
    folder, rejections = journal.step(journal.place), journal.rejections
    record = hosts.from_first(lambda: _read(folder / STEP))
    if record and record.description.get("step") == name:
        rejections.reasons.update(record.description["left_out"])
        rejections.reported.update(rejections.reasons)
        return unpack(record)
    journal.place.append(0)
    value = compute()
    journal.place.pop()
    facts = {"step": name, "left_out": merged(rejections.reasons)}

    def write() -> None:
        arrays, description = pack(value)
        write_record(folder / STEP, Record(arrays, description | facts))
        for inner in journal.folder.glob(f"{folder.name}-*"):
            shutil.rmtree(inner)

    hosts.from_first(write)
    return value


def _read(file: Path) -> Record | None:
    if not file.exists():
        return None
    try:
        description = json.loads(file.read_bytes())
        return Record(read_arrays(file.parent, description), description)
    except ValueError:
        log.warning("The checkpoint in %s is damaged, so its step is done again.", file.parent)
        return None
