"""Kaldi's mini-LibriSpeech recipe, run by Kaldi's own programs in two jobs.

The programs must be on the PATH. Options that are not given here have the same default in the program as in
Kaldi's scripts.
"""

import dataclasses
import subprocess
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from experiments.benchmarks.kaldi_data import (
    JOBS,
    PAUSE_NUMBER,
    SILENCE_NUMBERS,
    Utterance,
    read_part,
    read_rows,
    split_jobs,
    wave_archive,
    write_lang,
    write_rows,
    write_tables,
)

TRAIN, SHORT = "data/train/JOB", "data/short/JOB"
SHORTEST = 500  # utterances, for the monophones
MONOPHONE_REALIGNMENTS = (*range(1, 11), *range(12, 21, 2), *range(23, 39, 3))
REALIGNMENTS, TRANSFORM_UPDATES = (10, 20, 30), (2, 4, 6, 12)
EARLY_BOOST = 1.25  # of the pause's likelihood, in the alignments of the first two systems


def run(command: str, source: Iterable[bytes] = ()) -> None:
    """Run a pipeline with the source as its input. Kaldi's messages go where this process's go."""
    with subprocess.Popen(["bash", "-o", "pipefail", "-c", command], stdin=subprocess.PIPE) as process:
        assert process.stdin
        process.stdin.writelines(source)
    if process.returncode:
        raise SystemExit(f"This command failed: {command}")


def each_job(work: Callable[[str], None]) -> None:
    with ThreadPoolExecutor(len(JOBS)) as pool:
        list(pool.map(work, JOBS))


def run_jobs(command: str) -> None:
    """Run the pipeline for all jobs side by side, each with its number in place of JOB."""
    each_job(lambda job: run(command.replace("JOB", job)))


def all_jobs(pattern: str) -> str:
    return " ".join(pattern.replace("JOB", job) for job in JOBS)


@dataclasses.dataclass(frozen=True)
class Features:
    """One job's MFCCs, less each speaker's mean, and then the steps. Each pass computes them again."""

    data: str
    steps: tuple[str, ...] = ()

    def then(self, step: str) -> "Features":
        return Features(self.data, (*self.steps, step))

    def adapted(self, transforms: str) -> "Features":
        return self.then(f"transform-feats --utt2spk=ark:{self.data}/utt2spk ark:{transforms}")

    @property
    def pipeline(self) -> str:
        tables = f"--utt2spk=ark:{self.data}/utt2spk ark:{self.data}/cmvn.ark scp:{self.data}/feats.scp"
        return f"apply-cmvn {tables} ark:- |" + "".join(f" {step} ark:- ark:- |" for step in self.steps)

    def __str__(self) -> str:
        return f"'ark,s,cs:{self.pipeline}'"


def with_deltas(data: str) -> Features:
    return Features(data).then("add-deltas")


def spliced(data: str) -> Features:
    return Features(data).then("splice-feats --left-context=3 --right-context=3")


def projected(data: str) -> Features:
    return spliced(data).then("transform-feats lda/final.mat")


@dataclasses.dataclass(frozen=True)
class System:
    """A folder with a tree, the latest model, and each job's graphs and alignments."""

    folder: str
    features: Features
    boost: float = 1.0
    power: float = 0.25  # of the pdfs' counts, by which they share the Gaussians

    @property
    def model(self) -> str:
        return f"{self.folder}/final.mdl"

    @property
    def graphs(self) -> str:
        return f"ark:{self.folder}/graphs.JOB"

    @property
    def alignments(self) -> str:
        return f"{self.folder}/ali.JOB"

    @property
    def graph_compiler(self) -> str:
        inputs = f"{self.folder}/tree {self.model} lang/L.fst ark:{self.features.data}/text"
        return f"compile-train-graphs --read-disambig-syms=lang/disambig.int {inputs}"

    def aligner(self, graphs: str, beam: int = 10) -> str:
        options = f"--transition-scale=1 --acoustic-scale=0.1 --self-loop-scale=0.1 --beam={beam}"
        model = f"'gmm-boost-silence --boost={self.boost} {PAUSE_NUMBER} {self.model} - |'"
        inputs = f"{model} {graphs} {self.features}"
        return f"gmm-align-compiled {options} --retry-beam=40 {inputs} ark:{self.alignments}"

    @property
    def speech_posteriors(self) -> str:
        silence = f"weight-silence-post 0 {SILENCE_NUMBERS} {self.model} ark:- ark:-"
        return f"ali-to-post ark:{self.alignments} ark:- | {silence}"

    def realign(self, beam: int = 10) -> None:
        run_jobs(self.aligner(self.graphs, beam))

    def align_afresh(self) -> None:
        run_jobs(f"{self.graph_compiler} ark:- | {self.aligner('ark:-')}")

    def reestimate(self, gaussians: int, options: str = "") -> None:
        run_jobs(f"gmm-acc-stats-ali {self.model} {self.features} ark,s,cs:{self.alignments} stats.JOB")
        self.update(f"--mix-up={gaussians} {options}", self.model)

    def update(self, options: str, out: str) -> None:
        statistics = f"'gmm-sum-accs - {all_jobs('stats.JOB')} |'"
        run(f"gmm-est --power={self.power} {options} {self.model} {statistics} {out}")


MONOPHONES = System("mono", with_deltas(SHORT), EARLY_BOOST)
TRIPHONES = System("tri", with_deltas(TRAIN), EARLY_BOOST)
LDA = System("lda", projected(TRAIN))
SAT = System("sat", projected(TRAIN).adapted("sat/fmllr.JOB"), power=0.2)


def growth(first: int, last: int, iterations: int, growing: int) -> Iterable[tuple[int, int]]:
    """Each iteration's number, from 1, and its Gaussians, which grow by equal steps and then stay."""
    step = (last - first) // growing
    return ((number, first + step * min(number - 1, growing)) for number in range(1, iterations))


def model_size(model: str) -> tuple[int, int]:
    """Its pdfs and its Gaussians."""
    lines = subprocess.check_output(["gmm-info", "--print-args=false", model], text=True).splitlines()
    facts = dict(line.split()[-2:] for line in lines)
    return int(facts["pdfs"]), int(facts["gaussians"])


def compile_lexicon(name: str) -> None:
    symbols = "--isymbols=lang/phones.txt --osymbols=lang/words.txt"
    run(f"fstcompile {symbols} lang/{name}.txt | fstarcsort --sort_type=olabel > lang/{name}.fst")


def write_jobs(utterances: Sequence[Utterance], data: str) -> dict[str, list[Utterance]]:
    jobs = split_jobs(utterances)
    words = {word: int(number) for word, number in read_rows(Path("lang/words.txt"))}
    for job in JOBS:
        write_tables(Path(data.replace("JOB", job)), jobs[job], words)
    return jobs


def make_features(utterances: Sequence[Utterance], data: str) -> None:
    jobs = write_jobs(utterances, data)
    store = f"copy-feats --compress=true ark:- ark,scp:{data}/feats.ark,{data}/feats.scp"
    command = f"compute-mfcc-feats --use-energy=false ark:- ark:- | {store}"
    each_job(lambda job: run(command.replace("JOB", job), wave_archive(jobs[job])))
    run_jobs(f"compute-cmvn-stats --spk2utt=ark:{data}/spk2utt scp:{data}/feats.scp ark:{data}/cmvn.ark")


def prepare(corpus: Path, shortest: int) -> None:
    write_lang(corpus / "lexicon.txt", Path("lang"))
    compile_lexicon("L")
    utterances = read_part(corpus / "train")
    make_features(utterances, TRAIN)
    chosen = set(sorted(utterances, key=lambda utterance: utterance.seconds)[:shortest])
    jobs = write_jobs([utterance for utterance in utterances if utterance in chosen], SHORT)
    places = {key: place for job in JOBS for key, place in read_rows(Path(f"data/train/{job}/feats.scp"))}
    for job in JOBS:
        rows = ([utterance.id, places[utterance.id]] for utterance in jobs[job])
        write_rows(Path(f"data/short/{job}/feats.scp"), rows)
    run_jobs(f"cat {' '.join(f'data/train/{job}/cmvn.ark' for job in JOBS)} > {SHORT}/cmvn.ark")


def train_monophones() -> None:
    system = MONOPHONES
    Path(system.folder).mkdir()
    sample = f"'ark:{system.features.pipeline} subset-feats --n=10 ark:- ark:- |'".replace("JOB", JOBS[0])
    options = f"--shared-phones=lang/sets.int --train-feats={sample}"
    run(f"gmm-init-mono {options} lang/topo 39 {system.model} {system.folder}/tree")
    _, first = model_size(system.model)
    run_jobs(f"{system.graph_compiler} {system.graphs}")
    run_jobs(f"align-equal-compiled {system.graphs} {system.features} ark:{system.alignments}")
    system.reestimate(first, "--min-gaussian-occupancy=3")
    for iteration, gaussians in growth(first, 1000, iterations=40, growing=30):
        if iteration in MONOPHONE_REALIGNMENTS:
            system.realign(beam=6 if iteration == 1 else 10)
        system.reestimate(gaussians)


def build_tree(system: System, previous: System, leaves: int) -> None:
    """From the previous system's alignments: a tree, one Gaussian a leaf, alignments and graphs."""
    folder = system.folder
    inputs = f"{previous.model} {system.features} ark:{previous.alignments}"
    run_jobs(f"acc-tree-stats --ci-phones={SILENCE_NUMBERS} {inputs} stats.JOB")
    run(f"sum-tree-stats tree.stats {all_jobs('stats.JOB')}")
    run(f"cluster-phones tree.stats lang/sets.int {folder}/questions.int")
    run(f"cat {folder}/questions.int lang/extra_questions.int | compile-questions lang/topo - questions.qst")
    run(f"build-tree --max-leaves={leaves} tree.stats lang/roots.int questions.qst lang/topo {folder}/tree")
    run(f"gmm-init-model --write-occs={folder}/occs {folder}/tree tree.stats lang/topo {system.model}")
    models = f"{previous.model} {system.model} {folder}/tree"
    run_jobs(f"convert-ali {models} ark:{previous.alignments} ark:{system.alignments}")
    run_jobs(f"{system.graph_compiler} {system.graphs}")


def train_tied(
    system: System, leaves: int, total: int, update_transforms: Callable[[], None] = lambda: None
) -> None:
    for iteration, gaussians in growth(leaves, total, iterations=35, growing=25):
        if iteration in REALIGNMENTS:
            system.realign()
        if iteration in TRANSFORM_UPDATES:
            update_transforms()
        system.reestimate(gaussians)


def train_triphones() -> None:
    system, previous = TRIPHONES, dataclasses.replace(MONOPHONES, features=with_deltas(TRAIN))
    Path(system.folder).mkdir()
    previous.align_afresh()
    build_tree(system, previous, 2000)
    run(f"gmm-mixup --mix-up=2000 {system.model} {system.folder}/occs {system.model}")
    train_tied(system, 2000, 10_000)


def train_lda_mllt() -> None:
    def update_mllt() -> None:
        inputs = f"{system.model} {system.features} ark:-"
        run_jobs(f"{system.speech_posteriors} | gmm-acc-mllt --rand-prune=4 {inputs} stats.JOB")
        run(f"est-mllt lda/mllt.mat {all_jobs('stats.JOB')}")
        run(f"gmm-transform-means lda/mllt.mat {system.model} {system.model}")
        run("compose-transforms lda/mllt.mat lda/final.mat lda/next.mat && mv lda/next.mat lda/final.mat")

    system, previous = LDA, dataclasses.replace(TRIPHONES, boost=1.0)
    Path(system.folder).mkdir()
    previous.align_afresh()
    inputs = f"{previous.model} {spliced(TRAIN)} ark,s,cs:-"
    run_jobs(f"{previous.speech_posteriors} | acc-lda --rand-prune=4 {inputs} stats.JOB")
    run(f"est-lda --dim=40 lda/final.mat {all_jobs('stats.JOB')}")
    build_tree(system, previous, 2500)
    train_tied(system, 2500, 15_000, update_mllt)


def estimate_fmllr(posteriors: str, model: str, features: Features, out: str) -> None:
    speakers = f"--spk2utt=ark:{features.data}/spk2utt"
    run_jobs(f"{posteriors} | gmm-est-fmllr {speakers} {model} {features} ark,s,cs:- ark:{out}")


def refine_fmllr(posteriors: str, features: Features, transforms: str) -> None:
    """Estimate transforms on features that these have already adapted, and compose the two."""
    estimate_fmllr(posteriors, SAT.model, features, "step.JOB")
    compose = f"compose-transforms --b-is-affine=true ark:step.JOB ark:{transforms} ark:next.JOB"
    run_jobs(f"{compose} && mv next.JOB {transforms}")


def train_sat() -> None:
    system, previous, transforms = SAT, LDA, "sat/fmllr.JOB"
    Path(system.folder).mkdir()
    previous.realign()
    estimate_fmllr(previous.speech_posteriors, previous.model, previous.features, transforms)
    build_tree(system, previous, 2500)
    train_tied(
        system, 2500, 15_000, lambda: refine_fmllr(system.speech_posteriors, system.features, transforms)
    )
    # The first pass of decoding needs the same Gaussians, estimated on features that are not adapted.
    inputs = f"{system.model} {system.features} {previous.features} ark,s,cs:-"
    run_jobs(f"ali-to-post ark:{system.alignments} ark:- | gmm-acc-stats-twofeats {inputs} stats.JOB")
    system.update("--remove-low-count-gaussians=false", "sat/final.alimdl")


def write_sizes() -> None:
    """For each system, its pdfs, its Gaussians and the utterances of its last alignment, in `sizes.txt`."""
    rows = []
    for system in (MONOPHONES, TRIPHONES, LDA, SAT):
        run_jobs(f"copy-int-vector ark:{system.alignments} ark,t:paths.JOB")
        aligned = sum(len(read_rows(Path(f"paths.{job}"))) for job in JOBS)
        rows.append([system.folder, *model_size(system.model), aligned])
    write_rows(Path("sizes.txt"), rows)
