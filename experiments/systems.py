"""Train and test speechocean's systems from the command line: contexts, lattice criteria and adaptation.

python -m experiments.systems speechocean WORK
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import cyclopts

import jhmm
from jhmm.formats.tables import read_transcripts


class System(NamedTuple):
    start: str | None  # the system that it goes on from
    training: str = ""  # options. Without any, it is that system's model.
    decoding: str = ""
    against: str | None = None  # what its gain is relative to, if not its start


SYSTEMS = {
    "mono": System(None, "--lexicon {data}/lexicon.txt"),
    "tri": System("mono", "--context triphone"),
    "quin": System("mono", "--context quinphone", against="tri"),
    **{
        f"tri-{name}": System("tri", f"--criterion {name} --iterations 4 --lattices {{work}}/lattices")
        for name in ("mmi", "bmmi", "mpe", "smbr")
    },
    "mono-mmi": System("mono", "--criterion mmi --iterations 4"),
    **{f"{start}-mllr": System(start, decoding="--adapt mllr") for start in ("mono", "mono-mmi")},
    "mono-fmllr": System("mono", decoding="--adapt fmllr"),
    **{f"mono-{name}": System("mono", f"--{name}") for name in ("vtln", "lda-mllt", "sat")},
    **{
        f"{start}-{name}": System(start, f"--criterion {name} --iterations 4")
        for start in ("mono", "mono-sat")
        for name in ("mcmi", "mde")
    },
    "sat": System("mono", "--context triphone --lda-mllt --sat", against="tri"),
    "sat-mllr": System("sat", decoding="--adapt both"),
}
SEARCH = {"phones": "--phones", "words": "--beam 11 --max-active 2000"}  # the beams that tuning uses


def run(*arguments: str | Path) -> None:
    subprocess.run([sys.executable, "-m", "jhmm", *arguments], check=True, stdout=sys.stderr)


def model(name: str, data: Path, work: Path) -> Path:
    """Its directory, after training whatever is not there yet."""
    start, training = SYSTEMS[name][:2]
    if start and not training:
        return model(start, data, work)
    if not (work / name / "model.json").exists():
        options = [own.format(data=data, work=work) for own in training.split()]
        options += ["--init", str(model(start, data, work))] if start else []
        run("train", data / "train", "--dev", data / "dev", "--out", work / name, *options)
    return work / name


def hypotheses(name: str, tokens: str, data: Path, part: str, work: Path) -> Path:
    if not (file := work / "hypotheses" / f"{name}.{part}.{tokens}").exists():
        options = [*SYSTEMS[name].decoding.split(), *SEARCH[tokens].split()]
        run("decode", model(name, data, work), data / part, "--out", file, *options)
    return file


def main(
    data: Path,
    work: Path,
    *,
    only: Annotated[tuple[str, ...], cyclopts.Parameter(consume_multiple=True)] = tuple(SYSTEMS),
    tokens: Literal["phones", "words"] = "phones",
    part: Literal["dev", "test"] = "test",
) -> None:
    """DATA has train, dev and test. WORK keeps each finished step, and a second run goes on from there."""
    truth = read_transcripts(data / part / "text")
    lexicon = jhmm.read_lexicon(data / "lexicon.txt")
    references = [lexicon.spell(own) if tokens == "phones" else own for own in truth.values()]

    def texts(name: str) -> list[list[str]]:
        found = read_transcripts(hypotheses(name, tokens, data, part, work))
        return [list(found.get(key, ())) for key in truth]

    print(f"| system | Gaussians | {tokens[:-1]} errors on {part}, % | against | gain | P(better) |")
    print("|---" * 6 + "|")
    for name in only:
        errors = jhmm.error_rate(references, texts(name))
        log = json.loads((model(name, data, work) / "model.json").read_text())["log"]
        line = "| {} | {:,} | {:.2f} ({:.1f} to {:.1f}) |".format(
            name, log[-1]["gaussians"], errors.rate, *errors.interval
        )
        if other := SYSTEMS[name].against or SYSTEMS[name].start:
            gain = 1 - errors.rate / jhmm.error_rate(references, texts(other)).rate
            better = jhmm.probability_better(references, texts(name), texts(other))
            line += f" {other} | {gain:.1%} | {better:.2f} |"
        print(line if other else f"{line} | | |", flush=True)


if __name__ == "__main__":
    cyclopts.run(main)
