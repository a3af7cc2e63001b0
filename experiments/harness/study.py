"""Train and test systems by jhmm's commands. Each result is kept, and serves every script that needs it."""

import contextlib
import functools
import hashlib
import itertools
import shlex
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax

import jhmm
from experiments.harness.corpora import Corpus, Recording, write_directory
from jhmm.cli.main import main as command_line

QUICK_UTTERANCES = 8  # of a speaker
# These are narrower than jhmm's defaults, as one paper's tables need a dozen systems.
BEAMS = {"beam": 11, "max_active": 3000}  # for LibriSpeech's words
LATTICES = {"beam": 10, "max_active": 2000, "lattice_beam": 5}
Tokens = Literal["words", "phones", "segments"]


class System(NamedTuple):
    folder: Path
    start: "System | None"  # what it went on from


class Tuned(NamedTuple):
    value: float
    note: str  # the end of a sentence that says how it was chosen


class Outcome(NamedTuple):
    errors: jhmm.ErrorRate
    gaussians: int
    log: Sequence[Any]  # the iterations since its start


class Study:
    """Options are the command line's, with `_` for `-`. Quick mode has little data and tiny models."""

    def __init__(self, corpus: Corpus, work: Path, seed: int, quick: bool) -> None:
        if quick:
            corpus = corpus._replace(
                train=_few(corpus.train, 4), dev=_few(corpus.dev, 1), test=_few(corpus.test, 1)
            )
        self.corpus, self.seed, self.quick = corpus, seed, quick
        self.folder = work.resolve() / (f"{corpus.name.replace(' ', '-')}-{seed}" + "-quick" * quick)
        self.results = self.folder / "results"
        self.results.mkdir(parents=True, exist_ok=True)
        self.training, self.dev, self.test = (
            self.directory(part, getattr(corpus, part)) for part in ("train", "dev", "test")
        )

    def directory(self, name: str, recordings: Sequence[Recording]) -> Path:
        return write_directory(recordings, self.folder / "data" / name)

    def run(self, *arguments: str | Path, **options: Any) -> None:
        words = [*map(str, arguments), *_flags(options, str)]
        print(f"$ jhmm {shlex.join(words)}", file=sys.stderr)
        with contextlib.redirect_stdout(sys.stderr):
            command_line(words)
        if not self.quick:
            jax.clear_caches()  # One process cannot hold every system's compiled code.

    def place(self, label: str, system: System | None, **options: Any) -> Path:
        """A name that changes with the system and the options."""
        parts = [system and system.folder.name, *_flags(dict(sorted(options.items())), _short)]
        return self.folder / f"{label}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:8]}"

    def train(self, start: System | None = None, *, data: Path | None = None, **options: Any) -> System:
        if self.quick:
            options |= {"iterations": 1 if start else 6} | dict.fromkeys({"gaussians"} & set(options), 1)
        data, label = data or self.training, options.get("criterion", options.get("context", "ml"))
        out = self.place(label, start, data=data, **options)
        if not (out / "model.json").exists():
            self.run(
                "train", data, init=start and start.folder, dev=self.dev, out=out, seed=self.seed, **options
            )
        return System(out, start)

    def monophones(self, **options: Any) -> System:
        """By ML, from a flat start."""
        if self.corpus.phone_map:
            usual: dict[str, Any] = {
                "units": "words",
                "states": 3,
                "verbatim": True,
                "phone_map": self.corpus.phone_map,
            }
            return self.train(**usual | options)
        if not self.corpus.lexicon:
            raise SystemExit(f"This script needs phones, and {self.corpus.name} has none.")
        return self.train(lexicon=self.corpus.lexicon, **options)

    @property
    def for_words(self) -> dict[str, Any]:
        """The options of a first system whose words are scored. It keeps the language model, so that its
        successors' search weights and iterations are chosen with the one that decodes the test data."""
        return {"lm": self.corpus.language_model, "passes": self.passes}

    @property
    def passes(self) -> str | None:
        """LibriSpeech's utterances are long, so even a part of it is trained on kept alignments."""
        return "aligned" if self.corpus.name.startswith("LibriSpeech") else None

    def control(self, **options: Any) -> System:
        """The ML monophones from which every experiment on phones starts, and against which it is set.

        They go on by Baum-Welch at their full size, so that no criterion gains from mere iterations.
        """
        gaussians = 11 if self.corpus.name == "TIMIT" else 4  # as in the papers on MARS and on MCE
        return self.train(self.monophones(gaussians=gaussians, passes=self.passes, **options), criterion="ml")

    def tuned(self, option: str, grid: Sequence[float], start: System, **options: Any) -> Tuned:
        """The value of a free constant that gives the fewest errors on development data."""

        def kept(value: float) -> Any:
            settings: dict[str, Any] = options | {option: value}
            return _kept_iteration(self.train(start, **settings).folder)

        best = grid[len(grid) // 2] if self.quick else min(grid, key=lambda value: kept(value).dev_error or 0)
        edge = " That is at the edge of the grid." * (best in (grid[0], grid[-1]))
        values = ", ".join(f"{value:g}" for value in grid)
        flag = f"`--{option.replace('_', '-')} {best:g}`"
        if not self.quick and kept(best).number == 0:
            return Tuned(best, f"{flag}, though none of {values} beat the start on development data.")
        return Tuned(best, f"{flag}, the best of {values} on development data.{edge}")

    def lattices(self, system: System) -> Path:
        """A folder of the training data's lattices, under a unigram of its transcripts."""
        folder = self.place("lattices", system)
        if not (done := folder.with_suffix(".hyp")).exists():
            text, unigram = self.folder / "words.txt", self.folder / "words.arpa"
            text.write_text("\n".join(" ".join(recording.words) for recording in self.corpus.train))
            self.run("lm", text, order=1, verbatim=True, out=unigram)
            self.run(
                "decode", system.folder, self.training, lm=unigram, out=done, lattices=folder, **LATTICES
            )
        return folder

    def words(self, system: System, **options: Any) -> Outcome:
        if self.corpus.phone_map:
            raise SystemExit(f"This script needs words, and {self.corpus.name} is read as phones.")
        beams = BEAMS if self.corpus.name.startswith("LibriSpeech") else {}
        found = self._decode(system, lm=self.corpus.language_model, **beams | options)
        return self._outcome(
            system, jhmm.error_rate([recording.words for recording in self.corpus.test], found)
        )

    def phones(self, system: System, *, phone_map: str | None = None, **options: Any) -> Outcome:
        """Without silence, and after the scoring column of the map."""
        names = (
            jhmm.read_phone_map(map_file).scoring if (map_file := phone_map or self.corpus.phone_map) else {}
        )
        found = self._decode(system, phones=not self.corpus.phone_map, **options)
        truth, found = (
            [[new for phone in text if (new := names.get(phone, phone)) not in ("", "sil")] for text in texts]
            for texts in (self.spelled(self.corpus.test), found)
        )
        return self._outcome(system, jhmm.error_rate(truth, found))

    def segments(self, system: System, aligner: System) -> Outcome:
        """Classify the segments that `aligner` finds."""
        test, segments = self._segmented(aligner)
        errors = jhmm.segment_error_rate(jhmm.load(system.folder), *test[:2], segments=segments)
        return self._outcome(system, errors)

    def spelled(self, recordings: Sequence[Recording]) -> list[Sequence[str]]:
        """In the corpus's own phones."""
        spell = jhmm.read_lexicon(self.corpus.lexicon).spell if self.corpus.lexicon else list
        return [spell(recording.words) for recording in recordings]

    @functools.cache  # noqa: B019 (a study lasts as long as its script)
    def _segmented(self, aligner: System) -> tuple[Any, list[Any]]:
        model = jhmm.load(aligner.folder)
        test = jhmm.load_corpus(self.test, model, verbatim=True)
        return test, [alignment.units for alignment in jhmm.align(model, test.features, test.transcripts)]

    def _decode(self, system: System, **options: Any) -> list[list[str]]:
        if not (out := self.place("test", system, **options).with_suffix(".hyp")).exists():
            self.run("decode", system.folder, self.test, out=out, **options)
        found = {key: words for key, *words in map(str.split, out.read_text().splitlines())}
        return [found.get(recording.id, []) for recording in self.corpus.test]

    def _outcome(self, system: System, errors: jhmm.ErrorRate) -> Outcome:
        model = jhmm.load(system.folder)
        before = len(jhmm.load(system.start.folder).log) if system.start else 0
        return Outcome(errors, model.acoustic.mixtures.num_gaussians, model.log[before:])


@functools.cache
def _kept_iteration(model: Path) -> Any:
    return [iteration for iteration in jhmm.load(model).log if iteration.kept][-1]


def _few(recordings: Sequence[Recording], count: int) -> list[Recording]:
    speakers = itertools.groupby(recordings, lambda recording: recording.speaker)
    firsts = [list(itertools.islice(group, QUICK_UTTERANCES)) for _, group in speakers]
    return list(itertools.chain(*firsts[:: -(-len(firsts) // count)]))


def _short(value: Any) -> str:
    return value.name if isinstance(value, Path) else str(value)


def _flags(options: dict[str, Any], text: Callable[[Any], str]) -> list[str]:
    given = {
        name.replace("_", "-"): setting
        for name, setting in options.items()
        if setting is not None and setting is not False
    }
    return [
        f"--{name}" if setting is True else f"--{name}={text(setting)}" for name, setting in given.items()
    ]
