"""Figures 2 to 5 of Chesta, Laface and Nigra's paper, and training with their window on whole chapters.

python -m experiments.sliding_window LibriSpeech WORK
"""

import itertools
from pathlib import Path

from experiments.harness.corpora import by_speaker, for_phones
from experiments.harness.joining import join
from experiments.harness.report import script
from experiments.harness.study import Study, System
from experiments.harness.tables import Table
from experiments.window_errors import FULL, QUICK, measure

FIGURES = """\
The paper finds that a sliding window trains as exact forward-backward does. These figures are of training
utterances joined into recordings of half a minute, on which the exact pass is still possible. In MMI, the
words of those recordings compete."""
CHAPTERS = """\
The start has monophones of an eighth of the speakers. It goes on for 2 iterations of ML on another quarter:
on their utterances by exact forward-backward, or with the window on their {} chapters, each joined into one
recording with one transcript."""


def _first_speakers(study: Study) -> Path:
    return study.directory("first", by_speaker(for_phones(study.corpus).train, lambda place: place % 8 == 0))


def _start(study: Study) -> System:
    if not study.corpus.lexicon:
        return study.train(data=_first_speakers(study), units="words")
    return study.monophones(data=_first_speakers(study), gaussians=4, **study.for_words)


def figures(study: Study) -> str:
    file, size, ml = study.results / "window_errors.png", QUICK if study.quick else FULL, _start(study)
    if not ((kept := study.place("counts", ml).with_suffix(".md")).exists() and file.exists()):
        kept.write_text(
            measure(ml.folder, study.training if study.quick else _first_speakers(study), file, size)
        )
    counts = kept.read_text()
    return f"### Figures 2 to 5\n\n{FIGURES}\n\n![The window's errors]({file.name})\n\n{counts}"


def chapters(study: Study) -> Table:
    """A chapter is a folder of recordings."""
    others, root = (
        by_speaker(study.corpus.train, lambda place: place % 4 == 1),
        study.folder / "data/chapters",
    )
    groups = [list(group) for _, group in itertools.groupby(others, lambda recording: recording.audio.parent)]
    for group in groups:
        if not (file := root / group[0].speaker / f"{group[0].id}.wav").with_suffix(".txt").exists():
            join(group, file)
    table, start = (
        Table("Training on whole chapters", "words", note=CHAPTERS.format(len(groups))),
        _start(study),
    )
    table.add("the start", study.words(start))
    for name, data in {"utterances": study.directory("others", others), "chapters": root}.items():
        system = study.train(start, data=data, criterion="ml", iterations=2, beam="inf", keep="last")
        table.add(name, study.words(system), "the start")
    table.claim("The window on chapters trains as well as exact passes", "chapters", "utterances", level=True)
    return table


app = script(
    "sliding_window",
    'Chesta, Laface and Nigra, "Piecewise HMM Discriminative Training": the window',
    "TIDIGITS",
    *(figures, chapters),
)

if __name__ == "__main__":
    app()
