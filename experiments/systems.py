"""What each step of a recipe gains: contexts, lattice criteria, adaptation and long recordings.

python -m experiments.systems speechocean762 WORK
"""

import itertools
from typing import Any

from experiments.harness.joining import join
from experiments.harness.report import script
from experiments.harness.study import Study, System
from experiments.harness.tables import Table

BEAMS = {"beam": 11, "max_active": 2000}  # those that tuning uses


def _tied(study: Study, context: str = "triphone", **options: Any) -> System:
    return study.train(study.monophones(), context=context, **options)


def _on_lattices(study: Study, criterion: str) -> System:
    """The first criterion makes the lattices."""
    start = _tied(study)
    return study.train(start, criterion=criterion, iterations=2, lattices=study.place("unigram", start))


def contexts(study: Study) -> Table:
    table = Table("Contexts", "phones")
    table.add("monophones", study.phones(study.monophones()))
    table.add("triphones", study.phones(_tied(study)), "monophones")
    table.add("quinphones", study.phones(_tied(study, "quinphone")), "triphones")
    return table


def lattices(study: Study) -> Table:
    table = Table("Triphones trained on word lattices", "phones", ["iterations"])
    table.add("ML", study.phones(_tied(study)))
    for name in ("MMI", "bMMI", "MPE", "sMBR"):
        table.add(name, study.phones(_on_lattices(study, name.lower())), "ML")
    return table


def words(study: Study) -> Table:
    table = Table("Words, with a bigram of the training text", "words")
    table.add("monophones", study.words(study.monophones(), **BEAMS))
    table.add("triphones", study.words(_tied(study), **BEAMS), "monophones")
    table.add("quinphones", study.words(_tied(study, "quinphone"), **BEAMS), "triphones")
    table.add("triphones, MMI", study.words(_on_lattices(study, "mmi"), **BEAMS), "triphones")
    return table


def adaptation(study: Study) -> Table:
    table, ml = Table("Adaptation of monophones", "phones"), study.monophones()
    table.add("ML", study.phones(ml))
    table.add("VTLN", study.phones(study.train(ml, vtln=True)), "ML")
    table.add("LDA and MLLT", study.phones(study.train(ml, lda_mllt=True)), "ML")
    table.add("fMLLR", study.phones(ml, adapt="fmllr"), "ML")
    table.add("MLLR", study.phones(ml, adapt="mllr"), "ML")
    mmi, sat = study.train(ml, criterion="mmi", iterations=4), study.train(ml, sat=True)
    table.add("MMI", study.phones(mmi), "ML")
    table.add("MMI, MLLR", study.phones(mmi, adapt="mllr"), "MLLR")
    table.add("SAT", study.phones(sat), "ML")
    for name in ("MCMI", "MDE"):
        for label, start, against in ((name, ml, "ML"), (f"SAT, {name}", sat, "SAT")):
            table.add(label, study.phones(study.train(start, criterion=name.lower(), iterations=4)), against)
    return table


def adapted_triphones(study: Study) -> Table:
    table = Table("Adaptation of triphones", "phones")
    table.add("ML", study.phones(_tied(study)))
    table.add("LDA, MLLT and SAT", study.phones(_tied(study, lda_mllt=True, sat=True)), "ML")
    return table


def joined(study: Study) -> Table:
    root, train = study.folder / "data", study.corpus.train
    if not (root / "single" / "all.txt").exists():
        for speaker, recordings in itertools.groupby(train, lambda recording: recording.speaker):
            join(list(recordings), root / "speakers" / speaker / f"{speaker}.wav")
        join(train, root / "single" / "all.wav")
    table = Table("Training on joined recordings, from a flat start", "words")
    corpora = {
        "utterances": None,
        "a recording for each speaker": root / "speakers",
        "one recording": root / "single",
    }
    for name, data in itertools.islice(corpora.items(), 2 if study.quick else None):
        ml = study.monophones(data=data)
        for criterion, system in (("ML", ml), ("MMI", study.train(ml, data=data, criterion="mmi"))):
            table.add(
                f"{criterion}, {name}", study.words(system), f"{criterion}, utterances" if data else None
            )
    return table


PARTS = contexts, lattices, words, adaptation, adapted_triphones, joined
app = script("systems", "The steps of a recipe", None, *PARTS)

if __name__ == "__main__":
    app()
