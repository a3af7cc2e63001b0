"""Decoding, alignment and lattice MMI with the SAT model of `kaldi_recipe`, as Kaldi's scripts do them.

`python -m experiments.benchmarks.kaldi_tasks FOLDER TASK ARGUMENT...` runs one task, or one stage of the
recipe, in a process of its own so that it can be measured.
"""

import dataclasses
import math
import os
import shlex
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from experiments.benchmarks import kaldi_recipe as recipe
from experiments.benchmarks.kaldi_data import JOBS, SILENCE_NUMBERS, UNKNOWN, read_part, read_rows, write_rows
from experiments.benchmarks.kaldi_recipe import SAT, Features, all_jobs, projected, run, run_jobs

TEST, ALIGNED, SAMPLE = "data/test/JOB", "data/aligned/JOB", "data/sample/JOB"
DECODING_SCALE, TRAINING_SCALE = "--acoustic-scale=0.083333", "--acoustic-scale=0.1"
LM_WEIGHTS = range(11, 19)
FIRST_MODEL = "sat/final.alimdl"  # for features that are not adapted
SILENCE_WEIGHT = f"weight-silence-post 0.01 {SILENCE_NUMBERS} {SAT.model} ark:- ark:-"


def build_graph(corpus: str) -> None:
    arpa = f"gzip -dc {shlex.quote(f'{corpus}/lm.arpa.gz')}"
    _compose("graph", f"{arpa} | arpa2fst --disambig-symbol='#0' --read-symbol-table=lang/words.txt - -")


def _compose(folder: str, grammar: str) -> None:
    """`HCLG.fst`, from a command that writes G."""
    Path(folder).mkdir(exist_ok=True)
    recipe.compile_lexicon("L_disambig")
    run(f"{grammar} > {folder}/G.fst")
    run(
        f"fsttablecompose lang/L_disambig.fst {folder}/G.fst | fstdeterminizestar --use-log=true"
        f" | fstminimizeencoded | fstpushspecial > {folder}/LG.fst"
    )
    run(
        "fstcomposecontext --read-disambig-syms=lang/disambig.int"
        f" --write-disambig-syms={folder}/contexts.int {folder}/contexts {folder}/LG.fst"
        f" | fstarcsort --sort_type=ilabel > {folder}/CLG.fst"
    )
    run(
        f"make-h-transducer --disambig-syms-out={folder}/disambig.int --transition-scale=1"
        f" {folder}/contexts sat/tree {SAT.model} {folder}/H.fst"
    )
    run(
        f"fsttablecompose {folder}/H.fst {folder}/CLG.fst | fstdeterminizestar --use-log=true"
        f" | fstrmsymbols {folder}/disambig.int | fstrmepslocal | fstminimizeencoded"
        f" | add-self-loops --self-loop-scale=0.1 --reorder=true {SAT.model}"
        f" | fstconvert --fst_type=const > {folder}/HCLG.fst"
    )


def _first_fmllr(posteriors: str, features: Features, out: str) -> None:
    """From the posteriors of a search with `FIRST_MODEL`."""
    run_jobs(
        f"{posteriors} | {SILENCE_WEIGHT} | gmm-post-to-gpost {FIRST_MODEL} {features} ark:- ark:-"
        f" | gmm-est-fmllr-gpost --spk2utt=ark:{features.data}/spk2utt {SAT.model} {features} ark,s,cs:-"
        f" ark:{out}"
    )


def decode(corpus: str, beam: str, max_active: str) -> None:
    """A first pass, fMLLR, a second pass, fMLLR again, and rescoring. It leaves lattices."""
    Path("decode").mkdir(exist_ok=True)
    recipe.make_features(read_part(Path(corpus, "test")), TEST)
    unadapted, transforms = projected(TEST), "decode/fmllr.JOB"
    adapted, first, second = unadapted.adapted(transforms), "decode/first.JOB", "decode/second.JOB"
    search = f"gmm-latgen-faster {DECODING_SCALE} --lattice-beam=6 --allow-partial=true"
    determinize = f"lattice-determinize-pruned {DECODING_SCALE}"
    limits = f"--beam={min(float(beam), 10)} --max-active={min(int(max_active), 2000)}"
    run_jobs(f"{search} {limits} {FIRST_MODEL} graph/HCLG.fst {unadapted} ark:{first}")
    _first_fmllr(f"lattice-to-post {DECODING_SCALE} ark:{first} ark:-", unadapted, transforms)
    limits = f"--beam={beam} --max-active={max_active} --determinize-lattice=false"
    run_jobs(f"{search} {limits} {SAT.model} graph/HCLG.fst {adapted} ark:{second}")
    posteriors = f"{determinize} --beam=4 ark:{second} ark:- | lattice-to-post {DECODING_SCALE} ark:- ark:-"
    recipe.refine_fmllr(f"{posteriors} | {SILENCE_WEIGHT}", adapted, transforms)
    run_jobs(
        f"gmm-rescore-lattice {SAT.model} ark:{second} {adapted} ark:-"
        f" | {determinize} --beam=6 ark:- ark:decode/lattices.JOB && rm {second}"
    )


def write_hypotheses() -> None:
    """The best paths at each LM weight, as words, in `decode/hyp.WEIGHT`."""
    words = {number: word for word, number in read_rows(Path("lang/words.txt"))}
    for weight in LM_WEIGHTS:
        run_jobs(f"lattice-best-path --acoustic-scale={1 / weight} ark:decode/lattices.JOB ark,t:paths.JOB")
        paths = (row for job in JOBS for row in read_rows(Path(f"paths.{job}")))
        write_rows(Path(f"decode/hyp.{weight}"), ([key, *map(words.get, path)] for key, *path in paths))


def _aligned(part: str, data: str) -> recipe.System:
    """Features, graphs, an alignment, fMLLR, and a second alignment."""
    folder, features = Path(data).parent.name, projected(data)
    Path(folder).mkdir(exist_ok=True)
    run(f"cp sat/tree {folder} && cp {FIRST_MODEL} {folder}/final.mdl")
    recipe.make_features(read_part(Path(part)), data)
    system = dataclasses.replace(SAT, folder=folder, features=features)
    run_jobs(f"{system.graph_compiler} {system.graphs}")
    system.realign()
    _first_fmllr(f"ali-to-post ark:{system.alignments} ark:-", features, f"{folder}/fmllr.JOB")
    run(f"cp {SAT.model} {folder}")
    system = dataclasses.replace(system, features=features.adapted(f"{folder}/fmllr.JOB"))
    system.realign()
    return system


def align(part: str) -> None:
    """From audio to the times of words and phones, in `aligned/words.JOB` and `aligned/phones.JOB`."""
    system = _aligned(part, ALIGNED)
    places = {"B": "begin", "E": "end", "I": "internal", "S": "singleton"}
    phones = [row for row in read_rows(Path("lang/phones.txt"))[1:] if not row[0].startswith("#")]
    rows = ([number, places.get(phone.partition("_")[2], "nonword")] for phone, number in phones)
    write_rows(Path("lang/word_boundary.int"), rows)
    run_jobs(
        f"ali-to-phones --ctm-output {SAT.model} ark:{system.alignments} aligned/phones.JOB"
        f" && linear-to-nbest ark:{system.alignments} ark:{ALIGNED}/text '' '' ark:-"
        f" | lattice-align-words lang/word_boundary.int {SAT.model} ark:- ark:-"
        " | nbest-to-ctm ark:- aligned/words.JOB"
    )


def prepare_sample(part: str) -> None:
    """Align the utterances that get lattices, and build the graph of a unigram of all known words."""
    _aligned(part, SAMPLE)
    words = dict(read_rows(Path("lang/words.txt")))
    counts = Counter(
        word for job in JOBS for _, *text in read_rows(Path(f"data/train/{job}/text")) for word in text
    )
    counts.update(
        number for word, number in words.items() if word not in ("<eps>", "#0", "<s>", "</s>", UNKNOWN)
    )
    arcs = ([0, 0, word, word, math.log(counts.total() / count)] for word, count in counts.items())
    write_rows(Path("unigram.txt"), [*arcs, [0]])
    _compose("unigram", "fstcompile unigram.txt | fstarcsort --sort_type=ilabel")


SAMPLE_FEATURES = projected(SAMPLE).adapted("sample/fmllr.JOB")


def make_lattices(beam: str, max_active: str, lattice_beam: str) -> None:
    limits = f"--beam={beam} --max-active={max_active} --lattice-beam={lattice_beam} --max-mem=20000000"
    inputs = f"{SAT.model} unigram/HCLG.fst {SAMPLE_FEATURES}"
    run_jobs(f"gmm-latgen-faster {TRAINING_SCALE} {limits} {inputs} ark:sample/lattices.JOB")


def write_densities() -> None:
    """Each lattice's mean number of words across a frame, in `sample/density.JOB`."""
    run_jobs("lattice-depth ark:sample/lattices.JOB ark,t:sample/density.JOB")


def mmi_pass(cancel: str = "true") -> None:
    """Rescore the lattices, gather the statistics and update the model, which is then thrown away."""
    numerator = "'ark,s,cs:ali-to-post ark:sample/ali.JOB ark:- |'"
    run_jobs(
        f"gmm-rescore-lattice {SAT.model} ark:sample/lattices.JOB {SAMPLE_FEATURES} ark:-"
        f" | lattice-to-post {TRAINING_SCALE} ark:- ark:-"
        f" | sum-post --merge={cancel} --scale1=-1 ark:- {numerator} ark:-"
        f" | gmm-acc-stats2 {SAT.model} {SAMPLE_FEATURES} ark,s,cs:- numerator.JOB denominator.JOB"
    )
    sides = (f"'gmm-sum-accs - {all_jobs(f'{side}.JOB')} |'" for side in ("numerator", "denominator"))
    run(f"gmm-est-gaussians-ebw --tau=400 {SAT.model} {' '.join(sides)} sample/mmi.mdl")


TASKS: dict[str, Callable[..., None]] = {
    "prepare": lambda corpus, shortest: recipe.prepare(Path(corpus), int(shortest)),
    recipe.MONOPHONES.folder: recipe.train_monophones,
    recipe.TRIPHONES.folder: recipe.train_triphones,
    recipe.LDA.folder: recipe.train_lda_mllt,
    SAT.folder: recipe.train_sat,
    "sizes": recipe.write_sizes,
    "graph": build_graph,
    "decode": decode,
    "hypotheses": write_hypotheses,
    "align": align,
    "sample": prepare_sample,
    "lattices": make_lattices,
    "densities": write_densities,
    "mmi": mmi_pass,
}

if __name__ == "__main__":
    os.chdir(sys.argv[1])  # Kaldi's tables cannot quote a path, so all of them are relative.
    TASKS[sys.argv[2]](*sys.argv[3:])
