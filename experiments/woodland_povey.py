"""Tables 1 to 6 of Woodland and Povey's paper.

python -m experiments.woodland_povey LibriSpeech WORK
"""

from pathlib import Path
from typing import Any

from experiments.harness.corpora import by_speaker, for_lattices
from experiments.harness.report import script
from experiments.harness.study import Study, System, Tuned
from experiments.harness.tables import Table

LARGE, SMALL = 4, 2  # Gaussians in a state. The paper has 12 and 6, and a few more frames for each.
SCALES = 0.0125, 0.025, 0.05  # The paper takes the inverse of its LM weight.
PUBLISHED: dict[str, Any] = {"criterion": "mmi", "published": True, "iterations": 3, "training_lm": "unigram"}
METHOD = """\
In all tables MMI has the paper's settings, and trains on the lattices of table 2's ML triphones, marked
anew. It keeps the best of 3 iterations on development data. The paper's figures are of its best iteration.
Table 2's unigram system chose {}"""


def _ml(study: Study, gaussians: int = SMALL, context: str = "triphone", data: Path | None = None) -> System:
    start = study.monophones(data=data, gaussians=1 if study.quick else None, **study.for_words)
    return study.train(start, data=data, context=context, gaussians=gaussians, passes=study.passes)


def _scale(study: Study) -> Tuned:
    return study.tuned("acoustic_scale", SCALES, _ml(study), **PUBLISHED, lattices=study.lattices(_ml(study)))


def _mmi(study: Study, start: System, **options: Any) -> System:
    usual: dict[str, Any] = {"acoustic_scale": _scale(study).value, "lattices": study.lattices(_ml(study))}
    return study.train(start, **PUBLISHED | usual | options)


def scaling(study: Study) -> Table:
    table = Table("Table 1: acoustic against LM scaling", "words", ["iterations"])
    table.note, ml = METHOD.format(_scale(study).note), _ml(study, LARGE)
    table.add("ML", study.words(ml), paper=50.6)
    acoustic, language = (
        _mmi(study, ml, training_lm="bigram", scaling=scaled) for scaled in ("acoustic", "language")
    )
    table.add("acoustic scaling", study.words(acoustic), "ML", paper=49.9)
    table.add("LM scaling", study.words(language), "ML", paper=51.0)
    table.claim("Acoustic scaling beats LM scaling", "acoustic scaling", "LM scaling")
    return table


def lattice_lm(study: Study) -> Table:
    table, ml = Table("Table 2: the lattices' LM, and model size", "words", ["iterations"]), _ml(study)
    table.add("ML", study.words(ml), paper=51.5)
    table.add("bigram", study.words(_mmi(study, ml, training_lm="bigram")), "ML", paper=49.8)
    table.add("unigram", study.words(_mmi(study, ml)), "ML", paper=49.6)
    own = study.train(ml, criterion="mmi", lattices=study.lattices(ml))
    table.add("unigram, jhmm's defaults", study.words(own), "ML")
    table.add("ML, twice the size", study.words(_ml(study, LARGE)), paper=50.6)
    table.claim("MMI beats ML", "unigram", "ML")
    table.claim("A unigram in the lattices beats a bigram", "unigram", "bigram")
    table.claim("MMI beats an ML model of twice the size", "unigram", "ML, twice the size")
    return table


def amount(study: Study) -> Table:
    table = Table("Table 3: half of the speakers", "words", ["iterations"])
    half = study.directory("half", by_speaker(study.corpus.train, lambda place: place % 2 == 0))
    less = _ml(study, data=half)
    table.add("ML, half", study.words(less), paper=46.0)
    table.add("MMI, half", study.words(_mmi(study, less, data=half)), "ML, half", paper=43.7)
    table.add("ML, all", study.words(_ml(study)), paper=44.4)
    table.add("MMI, all", study.words(_mmi(study, _ml(study))), "ML, all", paper=41.8)
    table.claim("MMI also gains on less data", "MMI, half", "ML, half")
    table.claim("More data helps an MMI model", "MMI, all", "MMI, half")
    return table


def weighting(study: Study) -> Table:
    train, ml = study.corpus.train, _ml(study)
    scarce = [recording for recording in train if recording.gender == "f"] or by_speaker(
        train, lambda place: place % 4 == 0
    )
    (file := study.folder / "weights").write_text("".join(f"{recording.id} 3\n" for recording in scarce))
    table = Table("Table 4: the scarcer speakers weighted 3 times", "words", ["iterations"])
    table.note = "The paper weights its smaller corpus. Here that is the women, or else a quarter of all."
    table.add("ML", study.words(ml), paper=45.6)
    table.add("MMI", study.words(_mmi(study, ml)), "ML", paper=42.9)
    table.add("MMI, weighted", study.words(_mmi(study, ml, utterance_weights=file)), "ML", paper=42.7)
    table.claim("Weighting the scarcer data helps", "MMI, weighted", "MMI")
    return table


def quinphones(study: Study) -> Table:
    table, ml = Table("Table 5: quinphones", "words", ["iterations"]), _ml(study, context="quinphone")
    table.add("ML", study.words(ml), paper=42.0)
    table.add("MMI", study.words(_mmi(study, ml)), "ML", paper=39.9)
    table.claim("Quinphones gain on triphones' lattices", "MMI", "ML")
    return table


def mllr(study: Study) -> Table:
    table, ml, mmi = Table("Table 6: MLLR", "words"), _ml(study), _mmi(study, _ml(study))
    table.add("ML", study.words(ml), paper=44.6)
    table.add("MMI", study.words(mmi), "ML", paper=42.5)
    table.add("ML, MLLR", study.words(ml, adapt="mllr"), "ML", paper=42.1)
    table.add("MMI, MLLR", study.words(mmi, adapt="mllr"), "MMI", paper=39.9)
    table.claim("MLLR helps an MMI model", "MMI, MLLR", "MMI")
    table.claim("MMI's gain survives MLLR", "MMI, MLLR", "ML, MLLR")
    return table


app = script(
    "woodland_povey",
    'Woodland and Povey, "Large Scale MMIE Training for Conversational Telephone Speech Recognition"',
    "18 to 265 hours of Hub5",
    *(scaling, lattice_lm, amount, weighting, quinphones, mllr),
    select=for_lattices,
)

if __name__ == "__main__":
    app()
