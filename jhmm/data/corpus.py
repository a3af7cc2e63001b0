"""The three kinds of corpus, read into one list of recordings to cut and transcribe."""

import dataclasses
import math
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from jhmm.errors import JhmmError, require, require_positive, some
from jhmm.formats.tables import index_lines, read_table, read_transcripts, split_words
from jhmm.formats.text import Line, read_lines
from jhmm.reporting import log

AUDIO_SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".sph", ".aiff", ".aif", ".au")


@dataclasses.dataclass(frozen=True)
class Entry:
    """One utterance of a corpus. `words` is None if it has no transcript."""

    id: str
    recording: str
    audio: Path
    speaker: str
    words: tuple[str, ...] | None
    start: float = 0.0
    end: float | None = None
    fault: str | None = None  # why the audio cannot be had
    transcript_fault: str = "It has no transcript. Add one."
    weight: float = 1.0


def read_corpus(path: Path) -> list[Entry]:
    """A Kaldi data directory, a Sphinx `.fileids` file, or a folder of audio files."""
    require(path.exists(), f"The corpus {path} does not exist. Check the path.")
    if (path / "wav.scp").exists():
        entries = _kaldi(path)
    elif path.is_dir():
        entries = _folder(path)
    else:
        require(
            path.suffix == ".fileids",
            f"{path} is not a corpus. Give a Kaldi directory, a Sphinx .fileids file or a folder of audio.",
        )
        entries = _sphinx(path)
    require(
        entries,
        f"The corpus {path} has no audio. Expected wav.scp entries, or files such as *.wav or *.flac.",
    )
    return entries


def read_corpora(
    paths: Sequence[Path], weights: Sequence[float] = (), table: Path | None = None
) -> list[Entry]:
    """Several corpora as one. An utterance counts its corpus's weight times that which `table` gives its id.

    Where corpora share an id or a speaker's name, the later one's gets the corpus's number in front.
    """
    require(
        len(weights) in (0, len(paths)),
        f"There are {len(paths)} corpora but {len(weights)} weights. Give one for each.",
    )
    own, entries, listed = _read_weights(table) if table else {}, list[Entry](), set[str]()
    for number, (path, weight) in enumerate(zip(paths, weights or [1.0] * len(paths), strict=True), 1):
        require_positive("A corpus's weight", weight)
        ids, speakers = {entry.id for entry in entries}, {entry.speaker for entry in entries}
        for entry in read_corpus(path):
            key, speaker = (
                f"{number}:{name}" if name in taken else name
                for name, taken in ((entry.id, ids), (entry.speaker, speakers))
            )
            entries.append(
                dataclasses.replace(entry, id=key, speaker=speaker, weight=weight * own.get(key, 1))
            )
            listed.add(key)
    unknown = [key for key in own if key not in listed]
    require(not own or len(unknown) < len(own), f"{table} lists none of the utterances. Check its ids.")
    if unknown:
        log.warning("%s has weights for %s, which no corpus has.", table, some(unknown))
    return entries


def _read_weights(path: Path) -> dict[str, float]:
    weights: dict[str, float] = {}
    for key, line in read_table(path).items():
        try:
            require_positive("weight", weights.setdefault(key, float(line.text)))
        except ValueError:
            raise line.error(f"expected one positive number after {key}.") from None
    require(weights, f"{path} has no weights. Write an utterance's id and a number on each line.")
    return weights


def read_genders(corpus: Path) -> dict[str, str]:
    """Each speaker's gender, from a `spk2gender` file in the corpus's folder."""
    file = (corpus if corpus.is_dir() else corpus.parent) / "spk2gender"
    require(file.exists(), f"There is no {file}. Write a speaker and m or f on each of its lines.")
    lines = read_table(file)
    for speaker, line in lines.items():
        if len(line.text.split()) != 1:
            raise line.error(f"expected one gender after {speaker}, such as m or f.")
    return {speaker: line.text.lower() for speaker, line in lines.items()}


def corpus_files(path: Path, entries: list[Entry]) -> list[Path]:
    """The files that a corpus is, or could be, read from."""
    tables = [path / name for name in ("wav.scp", "text", "segments", "utt2spk", "spk2gender")]
    audio = list(dict.fromkeys(entry.audio for entry in entries if entry.audio.name))
    beside = [file.with_suffix(suffix) for file in audio for suffix in (".lab", ".txt")]
    return [*tables, *audio, *beside] if path.is_dir() else [path, path.with_suffix(".transcription"), *audio]


def _kaldi(folder: Path) -> list[Entry]:
    def optional(name: str) -> dict[str, Line]:
        return read_table(folder / name) if (folder / name).exists() else {}

    recordings, segments, speakers = read_table(folder / "wav.scp"), optional("segments"), optional("utt2spk")
    texts = {key: split_words(line.text) for key, line in optional("text").items()}
    roots = [Path(), folder, folder.absolute().parent, folder.resolve().parent]
    spans = {key: _segment(line) for key, line in segments.items()} or {
        key: (key, 0.0, None) for key in recordings
    }
    entries = []
    for key in dict.fromkeys([*spans, *texts]):
        recording, start, end = spans.get(key, (key, 0.0, None))
        audio, fault = Path(), None
        if key not in spans or recording not in recordings:
            table = "wav.scp" if key in spans or not segments else "segments"
            fault = f"It has no audio in {folder / table}. Add it."
        elif (name := recordings[recording].text).endswith("|"):
            fault = "Its line in wav.scp is a command, which jhmm does not run. Name the audio file instead."
        else:
            audio = next((root / name for root in roots if os.path.isfile(root / name)), Path(name))  # noqa: PTH113
        speaker = speakers[key].text if key in speakers else recording
        entries.append(Entry(key, recording, audio, speaker, texts.get(key), start, end, fault))
    if unknown := [key for key in spans if key not in speakers]:
        log.info(
            "utt2spk names no speaker for %d utterances, so each recording is its own speaker.", len(unknown)
        )
    return entries


def _segment(line: Line) -> tuple[str, float, float | None]:
    try:
        recording, *times = line.text.split()
        start, end = map(float, times)
    except ValueError:
        raise line.error("expected an utterance, a recording, and start and end times in seconds.") from None
    if not (0 <= start < math.inf and (start < end < math.inf or end == -1)):
        raise line.error(f"a segment cannot run from {start} to {end}. Correct its times.")
    return recording, start, None if end == -1 else end


def _sphinx(fileids: Path) -> list[Entry]:
    transcription, base = fileids.with_suffix(".transcription"), fileids.absolute().parent
    texts = read_transcripts(transcription) if transcription.exists() else {}
    files = index_lines((line.text, line) for line in read_lines(fileids))
    names = _names([PurePosixPath(name.replace("\\", "/")) for name in files])
    entries = []
    for file, name in names.items():
        roots = (base.parent / "wav", base / "wav", base)
        places = (root / f"{file}{suffix}" for root in roots for suffix in AUDIO_SUFFIXES)
        audio = next(filter(os.path.isfile, places), roots[0] / f"{file}.wav")
        words = texts.get(str(file), texts.get(file.name))
        entries.append(
            Entry("_".join(name.split()), name, audio, str(file.parent) if file.parent.name else name, words)
        )
    if any(not file.parent.name for file in names):
        log.info("%s names files without a folder, so each of those is its own speaker.", fileids.name)
    if extra := set(texts).difference(*((str(file), file.name) for file in names)):
        log.warning(
            "%s has lines for %s, which %s does not list.", transcription, some(sorted(extra)), fileids.name
        )
    return entries


def _folder(folder: Path) -> list[Entry]:
    audio: dict[PurePosixPath, Path] = {}
    texts: dict[PurePosixPath, Path] = {}
    for file in _files(folder):
        stem = PurePosixPath(file.relative_to(folder).with_suffix("").as_posix())
        if file.suffix.lower() in AUDIO_SUFFIXES:
            require(stem not in audio, f"{file} and {audio.get(stem)} have the same name. Keep one of them.")
            audio[stem] = file
        elif file.suffix.lower() in (".lab", ".txt"):
            texts.setdefault(stem, file)  # .lab sorts first, and wins
    if audio and (orphans := [file for stem, file in texts.items() if stem not in audio]):
        log.warning("No audio goes with %s.", some(orphans))
    entries = []
    for stem, name in _names(list(audio)).items():
        speaker = str(stem.parent) if stem.parent.name else name
        entry = Entry("_".join(name.split()), name, audio[stem], speaker, None)
        try:
            require(stem in texts, "It has no transcript. Put a .lab or .txt file beside the audio.")
            words = split_words(" ".join(line.text for line in read_lines(texts[stem])))
            entries.append(dataclasses.replace(entry, words=words))
        except JhmmError as error:
            entries.append(dataclasses.replace(entry, transcript_fault=str(error)))
    if any(not stem.parent.name for stem in audio):
        log.info(
            "Each recording directly in %s is its own speaker. A folder for each speaker is better.", folder
        )
    return entries


def _files(folder: Path) -> list[Path]:
    """All files below a folder but hidden ones. Links to folders are followed, each once."""
    files, seen = [], set()
    for root, folders, names in os.walk(folder, followlinks=True):
        seen.add(Path(root).resolve())
        folders[:] = sorted(
            f for f in folders if not f.startswith(".") and Path(root, f).resolve() not in seen
        )
        files += [Path(root, name) for name in sorted(names) if not name.startswith(".")]
    return files


def _names(files: list[PurePosixPath]) -> dict[PurePosixPath, str]:
    """A recording is named after its file, with its folders in front if the name alone is not unique."""
    counts = Counter(file.name for file in files)
    names = {file: file.name if counts[file.name] == 1 else "-".join(file.parts) for file in files}
    clashes = [
        name for name, count in Counter("_".join(n.split()) for n in names.values()).items() if count > 1
    ]
    require(not clashes, f"More than one file would get the id {some(clashes)}. Rename them.")
    return names
