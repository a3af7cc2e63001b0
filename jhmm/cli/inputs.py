"""What several commands read and check before they start."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from jhmm.errors import require, some
from jhmm.formats.arpa import read_arpa
from jhmm.formats.lexicon import read_pronunciations
from jhmm.reporting import log

if TYPE_CHECKING:
    from jhmm.graphs.lexicon import Lexicon
    from jhmm.graphs.ngram import NGram
    from jhmm.search.recognizer import Recognizer


def start_jax() -> None:
    """Keep compiled code between runs, unless the user has set up a cache of their own."""
    import jax

    from jhmm.data.cache import cache_folder

    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        folder = cache_folder() / "compiled"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # The feature cache, in the same place, warns.
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def open_model(path: Path) -> "Recognizer":
    from jhmm.training.storage import load

    start_jax()
    return load(path)


def open_lexicon(path: Path | None, model: "Recognizer") -> "Lexicon | None":
    """A lexicon to use with a trained model, without the pronunciations that it has no units for."""
    from jhmm.graphs.lexicon import Lexicon

    if path is None:
        return None
    lexicon, known = (
        model.adopt(Lexicon.from_pronunciations(read_pronunciations(path))),
        set(model.acoustic.units),
    )
    kept = Lexicon(
        tuple(entry for entry in lexicon.entries if known.issuperset(entry[1])), model.lexicon.silence
    )
    unknown = some(sorted(set(lexicon.units) - known))
    require(
        kept.entries,
        f"The model has no unit {unknown}, which {path} uses. Its units are {some(model.acoustic.units)}.",
    )
    if unknown:
        words = dict.fromkeys(word for word, units in lexicon.entries if not known.issuperset(units))
        log.warning("The model has no unit %s. Left out those pronunciations of %s.", unknown, some(words))
    return kept


def open_language_model(path: Path | None) -> "NGram | None":
    from jhmm.graphs.ngram import NGram

    return NGram(read_arpa(path)) if path else None


def open_lookahead(frames: int | None) -> int:
    from jhmm.inference.window import LOOKAHEAD, check_lookahead

    frames = LOOKAHEAD if frames is None else frames
    check_lookahead(frames)
    return frames


def check_output(out: Path, inputs: Iterable[Path | None] = (), *, folder: bool = False) -> None:
    """Fail before the work, not after it, and never write over an input."""
    if out.exists():
        require(out.is_dir() == folder, f"{out} is {'not ' * folder}a directory. Give another --out.")
        for path in inputs:
            require(
                not (path and path.exists() and out.samefile(path)), f"{out} is an input. Give another --out."
            )
        require(os.access(out, os.W_OK), f"Cannot write to {out}. Give another --out.")
    else:
        parent = next(place for place in out.absolute().parents if place.exists())
        require(
            parent.is_dir() and os.access(parent, os.W_OK), f"Cannot write in {parent}. Give another --out."
        )
