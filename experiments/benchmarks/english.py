"""Measure the English model: its boundaries, its reach in long recordings, and its speed beside PocketSphinx.

python -m experiments.benchmarks.english boundaries TIMIT_SAMPLE WORK
python -m experiments.benchmarks.english chapters LIBRISPEECH/test WORK
python -m experiments.benchmarks.english speed CORPUS WORK
python -m experiments.benchmarks.english clips LIBRISPEECH/dev
"""

import dataclasses
import itertools
import os
import resource
import runpy
import shutil
import time
from collections.abc import Callable
from pathlib import Path

import cyclopts
import numpy as np
import soundfile
from scipy.signal import resample_poly

import jhmm
from experiments.benchmarks.processes import measure, write_corpus
from experiments.benchmarks.timing import markdown, with_spread
from experiments.english.conditions import RATE, coloured_noise, with_noise
from experiments.harness.joining import join
from jhmm.cli.inputs import start_jax

app = cyclopts.App()


@app.command
def boundaries(sample: Path, work: Path, model: str = "english") -> None:
    """SAMPLE has `audio`, TIMIT's marks in `reference`, and `boundaries.py` to score CTM files by them."""
    start_jax()
    entries, random, english = (
        list(jhmm.read_corpus(sample / "audio")),
        np.random.default_rng(0),
        jhmm.load(model),
    )

    def noise(slope: float) -> Callable[[np.ndarray], tuple[np.ndarray, int]]:
        return lambda samples: (with_noise(samples, coloured_noise(len(samples), slope, random), 10), RATE)

    def changed(name: str, change: Callable[[np.ndarray], tuple[np.ndarray, int]]) -> list:
        paths = [work / name / f"{Path(entry.id).name}.wav" for entry in entries]
        (work / name).mkdir(parents=True, exist_ok=True)
        for entry, path in zip(entries, paths, strict=True):
            soundfile.write(path, *change(soundfile.read(entry.audio)[0]))
        return [dataclasses.replace(entry, audio=path) for entry, path in zip(entries, paths, strict=True)]

    best_path, rows = dataclasses.replace(english, posterior_edges=False), []
    score = runpy.run_path(str(sample / "boundaries.py"))["score"]
    for name, recognizer, corpus in (
        ("clean", english, entries),
        ("each sentence alone", english, [dataclasses.replace(entry, speaker=entry.id) for entry in entries]),
        ("white noise at 10 dB", english, changed("white", noise(0))),
        ("pink noise at 10 dB", english, changed("pink", noise(1))),
        ("8 kHz", english, changed("narrow", lambda samples: (resample_poly(samples, 1, 2), RATE // 2))),
        ("the best path's edges", best_path, entries),
    ):
        aligned, files = jhmm.align_corpus(recognizer, jhmm.Corpus(tuple(corpus))), []
        for tier in ("words", "phones"):
            files.append(work / f"{name} {tier}.ctm")
            jhmm.write_ctm(aligned, files[-1], tier=tier)
        words, phones = score(sample / "reference", *files).values()
        figures = words["found %"], words["mean ms"], phones["mean ms"], phones[20]
        rows.append([name, *(f"{figure:.1f}" for figure in figures)])
    header = "words aligned, %", "word edges off, ms", "phone onsets off, ms", "phone onsets within 20 ms, %"
    print(markdown(("audio", *header), rows))


@app.command
def chapters(librispeech: Path, work: Path, model: str = "english") -> None:
    """Join each chapter into one recording. A word is in place if its middle is in its own utterance."""
    start_jax()
    homes = {}
    for name, group in itertools.groupby(
        jhmm.read_corpus(librispeech), lambda entry: entry.id.rpartition("-")[0]
    ):
        entries = list(group)
        starts = np.append(join(entries, work / "chapters" / f"{name}.wav"), np.inf)
        counts = [len(entry.words or ()) for entry in entries]
        homes[name] = np.repeat(np.column_stack([starts[:-1], starts[1:]]), counts, 0)
    started, aligned = time.process_time(), jhmm.align_corpus(jhmm.load(model), work / "chapters")
    seconds, found, placed = time.process_time() - started, 0, 0
    for name, alignment in aligned.alignments.items():
        owners = np.repeat(np.arange(len(homes[name])), [len(span) for _, span in aligned.typed[name]])
        said = owners[alignment.positions]  # A word such as MR may be read as several.
        middles, (first, last) = (
            np.mean([word[1:] for word in alignment.words], 1),
            homes[name][said].T,
        )
        found, placed = found + len(set(said)), placed + len(set(said[(first <= middles) & (middles < last)]))
    total = sum(map(len, homes.values()))
    print(f"Of {total:,} words in {len(homes)} chapters, {found:,} are aligned ({found / total:.2%}),")
    print(f"and {placed:,} lie in their own sentence. It takes {seconds:.0f} CPU seconds.")


@app.command
def speed(corpus: Path, work: Path, rounds: int = 3) -> None:
    """Whole commands, in turn, from the audio to CTM files. jhmm's first run starts with an empty cache."""
    data, cache = write_corpus(list(jhmm.read_corpus(corpus)), work / "corpus"), work / "cache"
    shutil.rmtree(cache, ignore_errors=True)

    def run(module: str, *arguments: str | Path) -> tuple[float, ...]:
        shutil.rmtree(cache / "features", ignore_errors=True)
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        seconds, megabytes = measure(cache, module, *arguments)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, seconds, megabytes

    ours = "jhmm", "align", "english", data, "--out", work / "jhmm", "--format", "ctm"
    theirs = "experiments.benchmarks.pocketsphinx_peer", data, work / "pocketsphinx"
    runs = {"jhmm, first run": [run(*ours)], "jhmm": [], "PocketSphinx": []}
    for _ in range(rounds):
        runs["PocketSphinx"].append(run(*theirs))
        runs["jhmm"].append(run(*ours))
    rows = ([name, *map(with_spread, np.transpose(figures))] for name, figures in runs.items())
    print(markdown((f"on {os.cpu_count()} cores", "CPU seconds", "seconds", "peak MB"), rows))


@app.command
def clips(corpus: Path, count: int = 20) -> None:
    """In one process, align utterances of about five seconds from their samples, each of a new length."""
    shares = []
    lengths = {soundfile.info(entry.audio).frames: entry for entry in jhmm.read_corpus(corpus)}
    for length in sorted(lengths, key=lambda length: abs(length - 5 * RATE))[: count + 1]:
        samples, words = (
            soundfile.read(lengths[length].audio)[0],
            " ".join(lengths[length].words or ()).lower(),
        )
        started = np.array([time.process_time(), time.perf_counter()])
        jhmm.align_audio("english", samples, words, sample_rate=RATE)
        shares.append(([time.process_time(), time.perf_counter()] - started) * RATE / length)
    for name, (first, *later) in zip(("CPU time", "Time"), 100 * np.transpose(shares), strict=True):
        print(
            f"{name}, in percent of the duration: {first:.0f} for the first clip, then {with_spread(later)}"
        )


if __name__ == "__main__":
    app()
