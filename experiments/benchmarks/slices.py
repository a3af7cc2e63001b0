"""Corpora in LibriSpeech's layout, made of links: a slice of LibriSpeech, and AN4."""

import re
import shutil
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from experiments.benchmarks.kaldi_data import read_part, read_rows, write_rows


def empty_folder(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def slice_corpus(corpus: Path, parts: Sequence[str], every: int, folder: Path) -> Path:
    """With one utterance in `every`."""
    empty_folder(folder)
    for name in ("lexicon.txt", "lm.arpa.gz"):
        (folder / name).symlink_to(corpus / name)
    for part in parts:
        _link(((one.id, one.audio, one.words) for one in read_part(corpus / part)[::every]), folder / part)
    return folder


def an4_corpus(an4: Path, folder: Path) -> Path:
    """Its training set as `train`, and `lexicon.txt`."""
    entries = ([re.sub(r"\(\d+\)$", "", word), *phones] for word, *phones in read_rows(an4 / "etc/an4.dic"))
    write_rows(empty_folder(folder) / "lexicon.txt", entries)
    files, texts = (read_rows(an4 / f"etc/an4_train.{kind}") for kind in ("fileids", "transcription"))
    utterances = (
        (
            f"{Path(file).parent.name}-0-{number}",
            an4 / f"wav/{file}.flac",
            [w for w in text if w[0] not in "<("],
        )
        for number, ([file], text) in enumerate(zip(files, texts, strict=True))
    )
    _link(utterances, folder / "train")
    return folder


def _link(utterances: Iterable[tuple[str, Path, Sequence[str]]], folder: Path) -> None:
    """Each id is `SPEAKER-CHAPTER-NUMBER`."""
    chapters = defaultdict(list)
    for key, audio, words in utterances:
        chapter = folder.joinpath(*key.split("-")[:2])
        chapter.mkdir(parents=True, exist_ok=True)
        (chapter / f"{key}{audio.suffix}").symlink_to(audio)
        chapters[chapter].append([key, *words])
    for chapter, lines in chapters.items():
        write_rows(chapter / f"{chapter.parent.name}-{chapter.name}.trans.txt", lines)
