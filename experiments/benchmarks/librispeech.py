"""Time whole commands of Kaldi and jhmm on LibriSpeech, on the same two cores.

    micromamba create -y -p KALDI -c conda-forge 'kaldi=*=cpu*'
    python -m experiments.benchmarks.librispeech DATA WORK --kaldi KALDI

This process must not import JAX, as Linux counts its peak memory in that of each process that it starts.
"""

import dataclasses
import json
import math
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import cyclopts

from experiments.benchmarks.kaldi_data import JOBS, UNKNOWN, read_part, read_rows
from experiments.benchmarks.kaldi_recipe import SHORTEST
from experiments.benchmarks.kaldi_tasks import LM_WEIGHTS
from experiments.benchmarks.librispeech_report import Step, plot, read_results, tables, write_results
from experiments.benchmarks.process_trees import Cost, measure_tree, total_cost
from experiments.benchmarks.slices import an4_corpus, empty_folder, slice_corpus
from jhmm.scoring.error_rates import error_rate

Row = Literal["train", "more", "graph", "decode", "align", "lattices", "passes", "an4", "quinphones"]
KALDI_STAGES = "prepare", "mono", "tri", "lda", "sat"
# Each toolkit's beam and its most active states. The first are the defaults. Kaldi's beam counts in 12 nats,
# and jhmm's in LM weights.
BEAMS = {"Kaldi": [(13, 7000), (11, 3000), (9, 1500)], "jhmm": [(13, 7000), (11, 3000), (9, 1500)]}
KALDI_LATTICES = "12", "5000", "8"  # With these beams its lattices are about as dense as jhmm's.
SAMPLE = 8  # One training utterance in so many gets a lattice, or trains monophones.
CRITERIA = "mars", "mcmi", "mde", "mmi", "mce"
app = cyclopts.App(default_parameter=cyclopts.Parameter(negative=()))


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """Each row is a method. A row that needs a model trains it first, unless `work` has it."""

    prefix: Path
    corpus: Path
    an4_folder: Path
    work: Path
    shortest: int

    def kaldi(self, task: str, *arguments: object, folder: str = "kaldi-run") -> Cost:
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        path = f"{self.prefix / 'bin'}{os.pathsep}{os.environ['PATH']}"
        command = [
            sys.executable,
            "-m",
            "experiments.benchmarks.kaldi_tasks",
            self.work / folder,
            task,
            *arguments,
        ]
        return measure_tree(
            list(map(str, command)), os.environ | threads | {"PATH": path}, self.work / "kaldi.log"
        )

    def jhmm(self, *arguments: object, forget: Sequence[str] = ()) -> Cost:
        """`forget` names the kinds of things that the cache is to lose first."""
        for kind in forget:
            shutil.rmtree(self.work / "cache" / kind, ignore_errors=True)
        command = [sys.executable, "-m", "jhmm", *map(str, arguments)]
        return measure_tree(command, self.environment, self.work / "jhmm.log")

    def output(self, module: str, *arguments: object) -> str:
        with (self.work / "jhmm.log").open("a") as log:
            command = [sys.executable, "-m", module, *map(str, arguments)]
            return subprocess.check_output(command, env=self.environment, stderr=log, text=True)

    def task(self, *arguments: object) -> list[Step]:
        lines = map(json.loads, self.output("experiments.benchmarks.jhmm_tasks", *arguments).splitlines())
        return [Step("jhmm", line["name"], Cost(*line["cost"]), line["outcome"]) for line in lines]

    @property
    def environment(self) -> dict[str, str]:
        inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        return inherited | {"JHMM_CACHE": str(self.work / "cache"), "JAX_PLATFORMS": "cpu"}

    @property
    def sample(self) -> Path:
        if not (folder := self.work / "sample").exists():
            slice_corpus(self.corpus, ["train"], SAMPLE, folder)
        return folder / "train"

    def sat_models(self) -> Path:
        """jhmm's. Kaldi's is in `kaldi-run`."""
        if not (
            (self.work / "sat/model.json").exists() and (self.work / "kaldi-run/sat/final.alimdl").exists()
        ):
            list(self.train())
        return self.work / "sat"

    def train(self) -> Iterator[Step]:
        empty_folder(self.work / "kaldi-run")
        costs = [
            self.kaldi(stage, *[self.corpus, self.shortest] * (stage == "prepare")) for stage in KALDI_STAGES
        ]
        self.kaldi("sizes")
        _, pdfs, gaussians, _ = read_rows(self.work / "kaldi-run/sizes.txt")[-1]
        yield Step("Kaldi", "train", total_cost(costs), {"pdfs": int(pdfs), "gaussians": int(gaussians)})
        yield self._trained("sat", "train")

    def more(self) -> Iterator[Step]:
        yield self._trained("more", "train", "more")
        yield self._decoded(self.work / "more")

    def _trained(self, name: str, *parts: str) -> Step:
        corpus, model = self.corpus, self.work / name
        shutil.rmtree(model, ignore_errors=True)
        cost = self.jhmm(
            "train",
            *(corpus / part for part in parts),
            *("--lexicon", corpus / "lexicon.txt", "--dev", corpus / "dev", "--lm", corpus / "lm.arpa.gz"),
            *("--context", "triphone", "--lda-mllt", "--sat", "--out", model),
            forget=("features", "graphs", "compiled"),
        )
        facts = json.loads(self.output("jhmm", "info", model, "--json"))
        return Step("jhmm", "train", cost, {size: facts[size] for size in ("pdfs", "gaussians")})

    def graph(self) -> Iterator[Step]:
        model = self.sat_models()
        yield Step("Kaldi", "build", self.kaldi("graph", self.corpus))
        shutil.rmtree(self.work / "cache/graphs", ignore_errors=True)
        for name in ("build", "load"):
            yield dataclasses.replace(self.task("graph", model, self.corpus)[0], name=name)

    def quinphones(self) -> Iterator[Step]:
        corpus, model = self.corpus, self.work / "quinphones"
        shutil.rmtree(model, ignore_errors=True)
        options = "--lexicon", corpus / "lexicon.txt", "--dev", corpus / "dev", "--lm", corpus / "lm.arpa.gz"
        cost = self.jhmm("train", corpus / "train", *options, "--context", "quinphone", "--out", model)
        yield Step(
            "jhmm", "train", cost, {"pdfs": json.loads(self.output("jhmm", "info", model, "--json"))["pdfs"]}
        )
        shutil.rmtree(self.work / "cache/graphs", ignore_errors=True)
        yield dataclasses.replace(self.task("graph", model, corpus)[0], name="build")

    def decode(self) -> Iterator[Step]:
        """From audio to words. Both have their graphs, and jhmm its compiled code."""
        model = self.sat_models()
        if not (self.work / "kaldi-run/graph/HCLG.fst").exists():
            self.kaldi("graph", self.corpus)
        few = slice_corpus(self.corpus, ["dev"], 40, self.work / "few") / "dev"
        self.jhmm("decode", model, few, "--out", self.work / "hyp")
        for theirs, ours in zip(BEAMS["Kaldi"], BEAMS["jhmm"], strict=True):
            yield self._kaldi_decoded(*theirs)
            yield self._decoded(model, *ours)

    def _decoded(self, model: Path, beam: int = 13, max_active: int = 7000) -> Step:
        test, hypotheses = self.corpus / "test", self.work / f"{model.name}-{beam}.hyp"
        limits = "--beam", beam, "--max-active", max_active
        cost = self.jhmm("decode", model, test, *limits, "--out", hypotheses, forget=["features"])
        errors = json.loads(self.output("jhmm", "score", test, hypotheses, "--json"))
        return Step(
            "jhmm",
            "decode",
            cost,
            {"beam": beam, "max_active": max_active, "rate": errors["rate"], "interval": errors["interval"]},
        )

    def _kaldi_decoded(self, beam: int, max_active: int) -> Step:
        """The word errors are those at the LM weight that is best on `test`, which favours Kaldi."""
        cost, utterances, errors = (
            self.kaldi("decode", self.corpus, beam, max_active),
            read_part(self.corpus / "test"),
            [],
        )
        self.kaldi("hypotheses")
        for weight in LM_WEIGHTS:
            rows = read_rows(self.work / f"kaldi-run/decode/hyp.{weight}")
            texts = {key: [word for word in words if word != UNKNOWN] for key, *words in rows}
            errors.append(
                error_rate([u.words for u in utterances], [texts.get(u.id, []) for u in utterances])
            )
        best = min(errors, key=lambda found: found.rate)
        outcome = {"beam": beam, "max_active": max_active, "rate": best.rate, "interval": best.interval}
        return Step("Kaldi", "decode", cost, outcome)

    def align(self) -> Iterator[Step]:
        """From audio to CTM files of words and phones. The first of jhmm's runs also compiles."""
        model, train = self.sat_models(), self.corpus / "train"
        yield Step("Kaldi", "align", self.kaldi("align", train))
        for name in ("first", "align"):
            out = empty_folder(self.work / "aligned")
            yield Step(
                "jhmm",
                name,
                self.jhmm("align", model, train, "--format", "ctm", "--out", out, forget=["features"]),
            )

    def lattices(self) -> Iterator[Step]:
        """With adapted features. Kaldi has its graph and its alignments, which jhmm makes in its time."""
        model = self.sat_models()
        self.kaldi("sample", self.sample)
        cost = self.kaldi("lattices", *KALDI_LATTICES)
        self.kaldi("densities")
        rows = [row for job in JOBS for row in read_rows(self.work / f"kaldi-run/sample/density.{job}")]
        yield Step("Kaldi", "lattices", cost, {"density": sum(float(row[1]) for row in rows) / len(rows)})
        yield Step("Kaldi", "mmi", min((self.kaldi("mmi") for _ in range(3)), key=lambda cost: cost.seconds))
        yield dataclasses.replace(self.task("lattices", model, self.sample)[0], name="first")
        yield from self.task("lattices", model, self.sample)

    def passes(self) -> Iterator[Step]:
        if not ((model := self.work / "mono") / "model.json").exists():
            self.jhmm(
                "train",
                self.sample,
                "--lexicon",
                self.corpus / "lexicon.txt",
                "--gaussians",
                8,
                "--out",
                model,
            )
        for criterion in CRITERIA:
            shutil.move(
                self.work / "cache/compiled", kept := self.work / "compiled"
            )  # so that it compiles anew
            try:
                yield from self.task("passes", model, self.sample, criterion)
            finally:
                shutil.rmtree(self.work / "cache/compiled", ignore_errors=True)
                shutil.move(kept, self.work / "cache/compiled")

    def an4(self) -> Iterator[Step]:
        """Monophones from audio, with empty caches. jhmm's time includes tuning."""
        corpus = an4_corpus(self.an4_folder, self.work / "an4")
        empty_folder(self.work / "kaldi-an4")
        costs = (
            self.kaldi("prepare", corpus, 10**6, folder="kaldi-an4"),
            self.kaldi("mono", folder="kaldi-an4"),
        )
        yield Step("Kaldi", "train", total_cost(costs))
        apart = dataclasses.replace(self, work=empty_folder(self.work / "jhmm-an4"))
        options = "--lexicon", corpus / "lexicon.txt", "--out", apart.work / "model"
        yield Step("jhmm", "train", apart.jhmm("train", corpus / "train", *options))


@app.default
def main(
    data: Path,
    work: Path,
    *,
    kaldi: Path,
    only: Annotated[tuple[Row, ...], cyclopts.Parameter(consume_multiple=True)] = get_args(Row),
    every: Annotated[int, cyclopts.Parameter(validator=cyclopts.validators.Number(gte=1))] = 1,
) -> None:
    """Measure the time, memory and word errors of Kaldi and jhmm.

    Parameters
    ----------
    data
        A folder with an4 and librispeech. The second has train, more, dev, test, lexicon.txt and lm.arpa.gz.
    work
        The folder for models, logs, results.json and decoding.png. Each row replaces its own results.
    kaldi
        The prefix in which Kaldi is installed.
    only
        The rows to run. The row `more` trains jhmm on train and more together.
    every
        Take one utterance of LibriSpeech in so many, for a quick check. Give it a folder of its own.
    """
    if not (kaldi / "bin/gmm-est").exists():
        raise SystemExit("Kaldi's programs were not found. Give --kaldi the folder that has bin/gmm-est.")
    data, work = data.resolve(), work.resolve()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: len(JOBS)])
    (work / "cache/compiled").mkdir(parents=True, exist_ok=True)
    corpus, file = data / "librispeech", work / "results.json"
    if every > 1:
        corpus = slice_corpus(corpus, ["train", "more", "dev", "test"], every, work / "slice")
    benchmark: Any = Benchmark(kaldi.resolve(), corpus, data / "an4", work, math.ceil(SHORTEST / every))
    results = read_results(file) if file.exists() else {}
    for row in only:
        results[row] = []
        for step in getattr(benchmark, row)():  # Each is saved as it comes, so that a failure loses little.
            results[row].append(step)
            write_results(file, results)
            print(
                f"{row}: {step.toolkit}'s {step.name} took {step.cost.seconds:.1f} seconds.", file=sys.stderr
            )
    print(*tables(results).values(), sep="\n\n")
    if "decode" in results:
        plot(results["decode"], work / "decoding.png")


if __name__ == "__main__":
    app()
