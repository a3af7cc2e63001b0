"""LibriSpeech, AN4, speechocean762, TIMIT and TIDIGITS, each read in the layout in which it is published."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

# Two men and a woman from each dialect region.
CORE_TEST = """
    mdab0 mwbt0 felc0  mtas1 mwew0 fpas0  mjmp0 mlnt0 fpkt0  mlll0 mtls0 fjlm0
    mbpm0 mklt0 fnlp0  mcmj0 mjdh0 fmgd0  mgrt0 mnjm0 fdhc0  mjln0 mpam0 fmld0
"""
DIGITS = dict(zip("123456789zo", "one two three four five six seven eight nine zero oh".split(), strict=True))  # noqa: SIM905


class Recording(NamedTuple):
    id: str
    audio: Path
    speaker: str
    words: Sequence[str]
    gender: str | None  # m or f


class Corpus(NamedTuple):
    name: str
    train: list[Recording]
    dev: list[Recording]
    test: list[Recording]
    lexicon: Path | None = None
    language_model: Path | None = None
    phone_map: str | None = None  # if the transcripts are phones


def read_corpus(root: Path) -> Corpus:
    """Its kind follows from its layout."""
    root = root.resolve()
    if (root / "etc" / "an4_train.fileids").exists():
        return _an4(root)
    if any(root.glob("train/*/*/*.trans.txt")):
        return _librispeech(root)
    if (root / "train" / "wav.scp").exists():
        return _speechocean(root)
    files = {file.as_posix().lower(): file for file in sorted(root.rglob("*.*"))}
    for read in (_timit, _tidigits):
        if (corpus := read(files)).train and corpus.test:
            return corpus
    raise SystemExit(f"{root} is not the top folder of LibriSpeech, AN4, speechocean762, TIMIT or TIDIGITS.")


def for_phones(corpus: Corpus) -> Corpus:
    """The utterances whose phones are all known. Of LibriSpeech's train-clean-5, those are about 3 hours."""
    return _with_known_words(corpus, "LibriSpeech without unknown words", "train", "dev", "test")


def for_lattices(corpus: Corpus) -> Corpus:
    """With training utterances that no model has to cut, so that one set of lattices serves all models."""
    return _with_known_words(corpus, "LibriSpeech without unknown words in training", "train")


def _with_known_words(corpus: Corpus, name: str, *parts: str) -> Corpus:
    if not corpus.lexicon or corpus.name != "LibriSpeech":
        return corpus
    known = set(_table(corpus.lexicon))
    kept: dict[str, Any] = {
        part: [recording for recording in getattr(corpus, part) if known.issuperset(recording.words)]
        for part in parts
    }
    return corpus._replace(name=name, **kept)


def by_speaker(recordings: Sequence[Recording], chosen: Callable[[int], bool]) -> list[Recording]:
    """Those of the speakers whose places in the sorted list are chosen."""
    places = {
        name: place for place, name in enumerate(sorted({recording.speaker for recording in recordings}))
    }
    return [recording for recording in recordings if chosen(places[recording.speaker])]


def _held_out(recordings: Sequence[Recording]) -> tuple[list[Recording], list[Recording]]:
    return by_speaker(recordings, lambda n: n % 10 > 0), by_speaker(recordings, lambda n: n % 10 == 0)


def _table(file: Path) -> dict[str, list[str]]:
    return {key: rest for key, *rest in filter(None, map(str.split, file.read_text().splitlines()))}


def _librispeech(root: Path) -> Corpus:
    """The user chooses the parts, and supplies the lexicon and the language model."""

    def part(name: str) -> Iterable[Recording]:
        for texts in sorted(root.glob(f"{name}/*/*/*.trans.txt")):
            audio = {file.stem: file for file in texts.parent.iterdir()}
            for key, words in _table(texts).items():
                yield Recording(key, audio.get(key, texts.parent / key), texts.parents[1].name, words, None)

    parts, files = ("train", "dev", "test"), ("lexicon.txt", "lm.arpa.gz")
    if missing := [name for name in (*parts, *files) if not (root / name).exists()]:
        raise SystemExit(f"{root} has no {' and no '.join(missing)}. See the manual's page on experiments.")
    train, dev, test = (list(part(name)) for name in parts)
    return Corpus("LibriSpeech", train, dev, test, *(root / name for name in files))  # type: ignore[arg-type]


def _an4(root: Path) -> Corpus:
    def part(name: str) -> Iterable[Recording]:
        paths = (root / "etc" / f"an4_{name}.fileids").read_text().split()
        lines = (root / "etc" / f"an4_{name}.transcription").read_text().splitlines()
        texts = {key.strip("()"): words for *words, key in filter(None, map(str.split, lines))}
        for path in (root / "wav" / file_id for file_id in paths):
            audio = next(path.parent.glob(f"{path.name}.*"), path.with_suffix(".wav"))
            words = [word for word in texts[path.name] if not word.startswith("<")]
            yield Recording(path.name, audio, path.parent.name, words, path.parent.name[0])

    train, dev = _held_out(list(part("train")))
    return Corpus("AN4", train, dev, list(part("test")), root / "etc" / "an4.dic", root / "etc" / "an4.lm")


def _speechocean(root: Path) -> Corpus:
    """It has no development part, so a fifth of its test speakers serve, and two other fifths are tested."""

    def part(name: str) -> list[Recording]:
        audio, texts, speakers = (_table(root / name / table) for table in ("wav.scp", "text", "utt2spk"))
        genders = _table(file) if (file := root / name / "spk2gender").exists() else {}
        return [
            Recording(
                key, root / audio[key][0], speaker, texts[key], next(iter(genders.get(speaker, ())), None)
            )
            for key, [speaker] in speakers.items()
        ]

    test, lexicon = part("test"), next(root.glob("*/lexicon.txt"), root / "lexicon.txt")
    if (root / "dev").exists():
        return Corpus("speechocean", part("train"), part("dev"), test, lexicon)
    dev, test = by_speaker(test, lambda n: n % 5 == 0), by_speaker(test, lambda n: n % 5 in (1, 3))
    return Corpus("speechocean", part("train"), dev, test, lexicon)


def _timit(files: Mapping[str, Path]) -> Corpus:
    """Without the two sentences that everyone reads. A third of the other test speakers are for tuning."""
    parts: dict[str, list[Recording]] = {"train": [], "dev": [], "test": []}
    for name, audio in files.items():
        if found := re.search(r"/(train|test)/dr\d/(\w{5})/(s[ix]\d+)\.wav$", name):
            part, speaker, sentence = found.groups()
            labels = files[name.removesuffix("wav") + "phn"].read_text().split()[2::3]
            phones = [label for label in labels if label not in ("h#", "pau")]  # jhmm puts in its own pauses.
            part = "dev" if part == "test" and speaker not in CORE_TEST.split() else part
            parts[part].append(Recording(f"{speaker}-{sentence}", audio, speaker, phones, speaker[0]))
    dev = by_speaker(parts["dev"], lambda n: n % 3 == 0)
    return Corpus("TIMIT", parts["train"], dev, parts["test"], phone_map="timit")


def _tidigits(files: Mapping[str, Path]) -> Corpus:
    """The adults. A file's name spells its digits."""
    parts: dict[str, list[Recording]] = {"train": [], "test": []}
    for name, audio in files.items():
        if found := re.search(r"/(train|test)/(man|woman)/(\w\w)/([1-9zo]+)([ab])\.(wav|sph|flac)$", name):
            part, group, speaker, digits, take, _ = found.groups()
            speaker, words = f"{group}-{speaker}", [DIGITS[digit] for digit in digits]
            parts[part].append(
                Recording(f"{speaker}-{digits}{take}", audio, speaker, words, "m" if group == "man" else "f")
            )
    return Corpus("TIDIGITS", *_held_out(parts["train"]), parts["test"])


def write_directory(recordings: Sequence[Recording], folder: Path) -> Path:
    """A Kaldi data directory."""
    tables: dict[str, Mapping[str, object]] = {
        "wav.scp": {recording.id: recording.audio for recording in recordings},
        "text": {recording.id: " ".join(recording.words) for recording in recordings},
        "utt2spk": {recording.id: recording.speaker for recording in recordings},
        "spk2gender": {recording.speaker: recording.gender for recording in recordings if recording.gender},
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        if table:
            (folder / name).write_text("".join(f"{key} {value}\n" for key, value in table.items()))
    return folder
