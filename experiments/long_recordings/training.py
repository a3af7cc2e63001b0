"""Train ML and MMI models on AN4: from its utterances, a recording for each speaker, and a single recording.

python -m experiments.long_recordings.training an4/etc WORK
"""

import itertools
import subprocess
import sys
import time
from pathlib import Path

import cyclopts

import jhmm
from experiments.long_recordings.joining import join
from jhmm.cli.inputs import open_language_model, start_jax
from jhmm.data.corpus import read_corpus


def corpora(etc: Path, work: Path) -> dict[str, Path]:
    utterances = etc / "an4_train.fileids"
    entries = read_corpus(utterances)
    for speaker, own in itertools.groupby(entries, lambda entry: entry.speaker):
        join(list(own), work / "speakers" / Path(speaker).name / f"{Path(speaker).name}.wav")
    join(entries, work / "single" / "all.wav")
    return {"utterances": utterances, "speakers": work / "speakers", "single": work / "single"}


def train(corpus: Path, out: Path, *options: str) -> float:
    """Returns the seconds that it took."""
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "jhmm", "train", corpus, "--out", out, *options], check=True)
    return time.perf_counter() - started


def main(etc: Path, work: Path, *, only: list[str] | None = None) -> None:
    """WORK must not hold the models yet. ONLY is any of utterances, speakers and single."""
    start_jax()
    language_model = open_language_model(etc / "an4.lm")
    print("| corpus | ML, word errors, % | seconds | MMI, word errors, % | seconds |\n" + "|---" * 5 + "|")
    for name, corpus in corpora(etc, work).items():
        if only and name not in only:
            continue
        ml, mmi, line = work / f"{name}-ml", work / f"{name}-mmi", f"| {name} |"
        stages = {ml: ["--lexicon", str(etc / "an4.dic")], mmi: ["--init", str(ml), "--criterion", "mmi"]}
        for out, options in stages.items():
            seconds, model = train(corpus, out, *options), jhmm.load(out)
            test = jhmm.load_corpus(etc / "an4_test.fileids", model)
            found = jhmm.decode(model, test.features, language_model=language_model)
            errors = jhmm.error_rate(test.transcripts, found)
            line += " {:.2f} ({:.1f} to {:.1f}) | {:.0f} |".format(errors.rate, *errors.interval, seconds)
        print(line, flush=True)


if __name__ == "__main__":
    cyclopts.run(main)
