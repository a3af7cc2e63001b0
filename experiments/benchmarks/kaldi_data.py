"""The text files and audio that Kaldi's programs read, made from a lexicon and LibriSpeech's folders."""

import dataclasses
import io
import itertools
import math
import string
import wave
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import soundfile

JOBS = ("1", "2")
UNKNOWN = "<unk>"
SILENCES = ("SIL", "SPN")  # A pause, and the garbage phone that stands for an unknown word.
POSITIONS = ("_B", "_E", "_I", "_S")
# The phones are numbered from 1, and each silence has a form without a position too.
SILENCE_NUMBERS = ":".join(str(1 + number) for number in range(len(SILENCES) * (1 + len(POSITIONS))))
PAUSE_NUMBER = 1
PAUSE_COST = math.log(2)  # A pause follows a word as often as not.

Pronunciation = tuple[str, tuple[str, ...]]


@dataclasses.dataclass(frozen=True)
class Utterance:
    id: str
    audio: Path
    words: tuple[str, ...]
    seconds: float

    @property
    def speaker(self) -> str:
        return self.id.split("-")[0]


def read_part(folder: Path) -> list[Utterance]:
    """One part of LibriSpeech, in the order of the ids' bytes, which is the order of Kaldi's tables."""
    utterances = []
    for transcripts in folder.glob("*/*/*.trans.txt"):
        files = {file.stem: file for file in transcripts.parent.iterdir() if file.suffix != ".txt"}
        for key, *words in read_rows(transcripts):
            utterances.append(Utterance(key, files[key], tuple(words), soundfile.info(files[key]).duration))
    if not utterances:
        raise SystemExit(f"{folder} has no SPEAKER/CHAPTER/*.trans.txt files. Give LibriSpeech's folder.")
    return sorted(utterances, key=lambda utterance: utterance.id)


def read_rows(path: Path) -> list[list[str]]:
    return [line.split() for line in path.read_text().splitlines() if line.strip()]


def write_rows(path: Path, rows: Iterable[Iterable[object]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))


def split_jobs(utterances: Sequence[Utterance]) -> dict[str, list[Utterance]]:
    """Each job gets whole speakers, as fMLLR needs, and about the same length of audio."""
    seconds: dict[str, float] = defaultdict(float)
    for utterance in utterances:
        seconds[utterance.speaker] += utterance.seconds
    if len(seconds) < len(JOBS):
        raise SystemExit("Each of Kaldi's jobs needs a speaker. Take a larger slice of the corpus.")
    loads, jobs = dict.fromkeys(JOBS, 0.0), {}
    for speaker in sorted(seconds, key=seconds.__getitem__, reverse=True):
        jobs[speaker] = min(loads, key=loads.__getitem__)
        loads[jobs[speaker]] += seconds[speaker]
    return {job: [utterance for utterance in utterances if jobs[utterance.speaker] == job] for job in JOBS}


def write_tables(folder: Path, utterances: Sequence[Utterance], words: Mapping[str, int]) -> None:
    """One job's speakers and transcripts. Unknown words become the garbage word."""
    speakers = defaultdict(list)
    for utterance in utterances:
        speakers[utterance.speaker].append(utterance.id)
    write_rows(folder / "spk2utt", ([speaker, *keys] for speaker, keys in speakers.items()))
    write_rows(folder / "utt2spk", ([utterance.id, utterance.speaker] for utterance in utterances))
    texts = (
        [utterance.id, *(words.get(word, words[UNKNOWN]) for word in utterance.words)]
        for utterance in utterances
    )
    write_rows(folder / "text", texts)


def wave_archive(utterances: Iterable[Utterance]) -> Iterator[bytes]:
    """The audio as a Kaldi archive, so that no decoder has to be started for each file."""
    for utterance in utterances:
        samples, rate = soundfile.read(utterance.audio, dtype="float32")
        with wave.open(buffer := io.BytesIO(), "wb") as file:
            file.setparams((1, 2, rate, len(samples), "NONE", ""))
            file.writeframes(np.rint(samples * 32768).clip(-32768, 32767).astype(np.int16).tobytes())
        yield f"{utterance.id} ".encode() + buffer.getvalue()


def write_lang(lexicon: Path, folder: Path) -> None:
    """The symbol tables, topology, tree roots, fixed questions and lexicon transducers, all as text."""
    entries = sorted({(word, tuple(phones)) for word, *phones in read_rows(lexicon)} | {(UNKNOWN, ("SPN",))})
    speech = sorted({phone for _, phones in entries for phone in phones}.difference(SILENCES))
    forms = {phone: [phone + position for position in ("", *POSITIONS)] for phone in SILENCES}
    forms |= {phone: [phone + position for position in POSITIONS] for phone in speech}
    numbers = {form: number for number, form in enumerate(itertools.chain(*forms.values()), 1)}

    def numbered(phones: Iterable[str]) -> list[int]:
        return [numbers[form] for phone in phones for form in forms[phone]]

    by_base, by_stress = defaultdict(list), defaultdict(list)
    for phone in speech:
        base = phone.rstrip(string.digits)
        by_base[base].append(phone)
        by_stress[phone.removeprefix(base)].append(phone)
    sets = [numbered([phone]) for phone in SILENCES] + [numbered(phones) for phones in by_base.values()]
    questions = [numbered(phones) for phones in (SILENCES, *by_stress.values())]
    questions += [[numbers[phone + position] for phone in speech] for position in POSITIONS]
    questions += [[numbers[phone + position] for phone in SILENCES] for position in ("", *POSITIONS)]
    write_rows(folder / "sets.int", sets)
    write_rows(folder / "roots.int", (["shared", "split", *phones] for phones in sets))
    write_rows(folder / "extra_questions.int", questions)
    write_rows(folder / "topo", _topology(numbered(speech), numbered(SILENCES)))

    plain = [(word, _with_positions(phones)) for word, phones in entries]
    distinct, marks = _disambiguate(plain)
    phones = ["<eps>", *numbers, *marks]
    words = ["<eps>", *dict.fromkeys(word for word, _ in entries), "#0", "<s>", "</s>"]
    write_rows(folder / "phones.txt", ([phone, number] for number, phone in enumerate(phones)))
    write_rows(folder / "words.txt", ([word, number] for number, word in enumerate(words)))
    write_rows(folder / "disambig.int", ([phones.index(mark)] for mark in marks))
    write_rows(folder / "L.txt", _lexicon_arcs(plain, ["SIL"]))
    # The loop lets the language model's back-off symbol through.
    write_rows(folder / "L_disambig.txt", [*_lexicon_arcs(distinct, ["SIL", marks[-1]]), (1, 1, "#0", "#0")])


def _with_positions(phones: Sequence[str]) -> tuple[str, ...]:
    if len(phones) == 1:
        return (f"{phones[0]}_S",)
    return f"{phones[0]}_B", *(f"{phone}_I" for phone in phones[1:-1]), f"{phones[-1]}_E"


def _disambiguate(entries: Sequence[Pronunciation]) -> tuple[list[Pronunciation], list[str]]:
    """End each homophone with a symbol of its own, and list the symbols, with one more for pauses.

    With word positions, no pronunciation is a prefix of another.
    """
    counts, seen, marked = Counter(phones for _, phones in entries), Counter[tuple[str, ...]](), []
    for word, phones in entries:
        seen[phones] += 1
        marked.append((word, (*phones, f"#{seen[phones]}") if counts[phones] > 1 else phones))
    return marked, [f"#{number}" for number in range(max(counts.values()) + 2)]


def _lexicon_arcs(entries: Iterable[Pronunciation], pause: Sequence[str]) -> Iterator[tuple[object, ...]]:
    """From the start or a word's end, a path goes to the next word directly or by a pause."""
    before_word, before_pause = 1, 2
    states = 3
    paths = [(0, "<eps>", ("<eps>",)), (before_pause, "<eps>", tuple(pause))]
    for state, word, phones in [*paths, *((before_word, *entry) for entry in entries)]:
        ends = [(before_word, 0.0)]
        if state != before_pause:
            ends = [(before_word, PAUSE_COST), (before_pause, PAUSE_COST)]
        for phone in phones[:-1]:
            yield state, states, phone, word
            state, states, word = states, states + 1, "<eps>"
        for end, cost in ends:
            yield state, end, phones[-1], word, cost
    yield (before_word,)


def _topology(speech: Sequence[int], silences: Sequence[int]) -> Iterator[list[object]]:
    """Speech has three states in a row. Silence has five, of which the middle three join in any order."""
    in_a_row = [{state: 0.75, state + 1: 0.25} for state in range(5)]
    silence = [dict.fromkeys(range(4), 0.25), *[dict.fromkeys(range(1, 5), 0.25)] * 3, in_a_row[4]]
    yield ["<Topology>"]
    for phones, states in ((speech, in_a_row[:3]), (silences, silence)):
        yield ["<TopologyEntry> <ForPhones>", *phones, "</ForPhones>"]
        for state, arcs in enumerate(states):
            transitions = (f"<Transition> {target} {probability}" for target, probability in arcs.items())
            yield ["<State>", state, "<PdfClass>", state, *transitions, "</State>"]
        yield ["<State>", len(states), "</State> </TopologyEntry>"]
    yield ["</Topology>"]
