"""Figures 2 to 5 and table 1 of Chesta, Laface and Nigra's paper. On TIDIGITS it is the paper's recipe.

python -m experiments.chesta_laface_nigra an4 WORK
"""

import itertools
from pathlib import Path

from experiments import window_errors
from experiments.harness.joining import join
from experiments.harness.report import script
from experiments.harness.study import Study, System
from experiments.harness.tables import Table


def _ml(study: Study, data: Path | None = None) -> System:
    return study.monophones(data=data) if study.corpus.lexicon else study.train(data=data, units="words")


def figures(study: Study) -> str:
    """They are of the first few minutes of the training data, joined into recordings of half a minute."""
    file, size = (
        study.results / "sliding_window.png",
        window_errors.QUICK if study.quick else window_errors.FULL,
    )
    counts = window_errors.measure(_ml(study).folder, study.training, file, size)
    return f"### Figures 2 to 5\n\n![The window's errors]({file.name})\n\n{counts}"


def long_recordings(study: Study) -> Table:
    root, train = study.folder / "data", study.corpus.train
    if not (root / "single" / "all.txt").exists():
        for speaker, own in itertools.groupby(train, lambda own: own.speaker):
            join(list(own), root / "speakers" / speaker / f"{speaker}.wav")
        join(train, root / "single" / "all.wav")
    table = Table("Training on joined recordings, from a flat start", "words")
    table.note = (
        "The paper finds that the window changes no error. Here it serves all that is over 30 seconds."
    )
    corpora = {
        "utterances": None,
        "a recording for each speaker": root / "speakers",
        "one recording": root / "single",
    }
    for name, data in itertools.islice(corpora.items(), 2 if study.quick else None):
        ml = _ml(study, data)
        for criterion, system in (("ML", ml), ("MMI", study.train(ml, data=data, criterion="mmi"))):
            table.add(
                f"{criterion}, {name}", study.words(system), f"{criterion}, utterances" if data else None
            )
    table.claim("The window loses nothing", "ML, a recording for each speaker", "ML, utterances", level=True)
    return table


def tree_mmi(study: Study) -> Table:
    table = Table("Table 1: whole words, with short and long models", "words", ["iterations"])
    models = "both" if all(own.gender for own in study.corpus.train) else "duration"
    for size, papers in {1: (0.52, 0.49), 4: (0.27, 0.30), 8: (0.24, 0.25)}.items():
        ml = study.train(
            units="words", word_models=models, gaussians=size, silence_states=1, silence_gaussians=16
        )
        mmi = study.train(ml, criterion="mmi", published=True, iterations=4)
        table.add(f"ML, {size}", study.words(ml), paper=papers[0])
        table.add(f"MMI, {size}", study.words(mmi), f"ML, {size}", paper=papers[1])
    table.claim("Tree MMI helps with one Gaussian in a state", "MMI, 1", "ML, 1")
    for size in (4, 8):
        table.claim(f"With {size}, ML is as good", f"ML, {size}", f"MMI, {size}", level=True)
    return table


app = script(
    "chesta_laface_nigra",
    'Chesta, Laface and Nigra, "Piecewise HMM Discriminative Training"',
    "TIDIGITS",
    *(figures, long_recordings, tree_mmi),
)

if __name__ == "__main__":
    app()
