"""What several commands read and check before they start."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from jhmm.cli.allocator import keep_freed_memory
from jhmm.data.corpora import Corpus
from jhmm.data.corpus import read_corpus
from jhmm.data.entries import USUAL, Reading
from jhmm.data.language_models import read_language_model
from jhmm.errors import require, some
from jhmm.formats.files import replacing
from jhmm.formats.tables import read_transcripts
from jhmm.reporting import log

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jhmm.graphs.ngram import NGram
    from jhmm.search.recognizer import Recognizer

FIGURES = (".png", ".pdf", ".svg")
ReadingOptions = Annotated[Reading, Parameter(name="*", group="Reading the corpus")]


def given(**options: Any) -> dict[str, Any]:
    """Those that the user set."""
    return {name: value for name, value in options.items() if value is not None}


def start_jax() -> None:
    """Keep memory between batches and compiled code between runs, unless the user has arranged either."""
    import jax

    from jhmm.data.cache import cache_folder

    keep_freed_memory()
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        folder = cache_folder() / "compiled"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # The feature cache, in the same place, warns.
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def open_corpus(path: Path, reading: Reading) -> Corpus:
    return Corpus(tuple(read_corpus(path, reading)))


def open_model(path: Path) -> "Recognizer":
    from jhmm.training.storage import load

    start_jax()
    return load(path)


def open_language_model(path: Path | None) -> "NGram | None":
    return read_language_model(path) if path else None


def open_references(path: Path, reading: Reading = USUAL) -> Mapping[str, Sequence[str]]:
    """Each utterance's words, from a corpus or from a file of transcripts."""
    if (path / "text").is_file() and not reading.transcripts:
        return read_transcripts(path / "text")
    if not path.is_dir() and path.suffix != ".fileids":
        return read_transcripts(path)
    entries = read_corpus(path, reading)
    if lacking := [entry for entry in entries if entry.words is None]:
        require(
            len(lacking) < len(entries),
            f"{path} has no transcripts. {lacking[0].id}: {lacking[0].transcript_fault}",
        )
        log.warning("%s: no transcript could be read, so they are left out.", some(e.id for e in lacking))
    return {entry.id: entry.words for entry in entries if entry.words is not None}


def open_lookahead(frames: int | None) -> int:
    from jhmm.inference.window import LOOKAHEAD, check_lookahead

    frames = LOOKAHEAD if frames is None else frames
    check_lookahead(frames)
    return frames


def save_figure(out: Path, draw: "Callable[[], Figure]") -> None:
    require(out.suffix.lower() in FIGURES, f"--out must end in {', '.join(FIGURES)}.")
    check_output(out)
    figure = draw()
    with replacing(out) as temporary:
        figure.savefig(temporary, dpi=120, format=out.suffix[1:].lower())


def check_output(
    out: Path, inputs: Iterable[Path | None] = (), *, folder: bool = False, option: str = "--out"
) -> None:
    """Fail before the work, not after it, and never write over an input."""
    if out.exists():
        require(out.is_dir() == folder, f"{out} is {'not ' * folder}a directory. Give another {option}.")
        for path in inputs:
            require(
                not (path and path.exists() and out.samefile(path)),
                f"{out} is an input. Give another {option}.",
            )
        require(os.access(out, os.W_OK), f"Cannot write to {out}. Give another {option}.")
    else:
        parent = next(place for place in out.absolute().parents if place.exists())
        require(
            parent.is_dir() and os.access(parent, os.W_OK),
            f"Cannot write in {parent}. Give another {option}.",
        )
