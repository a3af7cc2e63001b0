"""Tables 1 and 2 of Omar and Ramaswamy's paper.

python -m experiments.omar_ramaswamy LibriSpeech WORK
"""

from collections.abc import Sequence
from typing import Any

from experiments.harness.corpora import for_lattices
from experiments.harness.report import script
from experiments.harness.study import Study, System, Tuned
from experiments.harness.tables import Table

GAUSSIANS, ITERATIONS = 4, 2  # With so many in a state, each has about as many frames as in the paper.
STATES = 3  # The paper has 5, for Arabic. With so many, English letters cannot be as short as they are said.
STEPS = 0.02, 0.06, 0.18  # shares of the way to the corner, with which Armijo's rule starts
METHOD = f"""\
Units are graphemes of {STATES} states, in context, with LDA and MLLT. The criteria have the paper's form,
with posteriors from the unigram lattices of table 1's ML model. That form has ML updates too, so they are
set against as many of those alone. Each keeps the best of {ITERATIONS} iterations on development data.
Without adaptation, MCMI chose {{}} MDE chose {{}}"""


def _ml(study: Study, *, sat: bool) -> System:
    start = study.train(units="graphemes", states=STATES, sharing="log", **study.for_words)
    options: dict[str, Any] = {"context": "triphone", "lda_mllt": True, "sharing": "log"}
    return study.train(
        start, **options, sat=sat, gaussians=None if study.quick else GAUSSIANS, passes=study.passes
    )


def _published(study: Study, name: str) -> dict[str, Any]:
    lattices = study.lattices(_ml(study, sat=False))
    return {"criterion": name.lower(), "published": True, "iterations": ITERATIONS, "lattices": lattices}


def _step(study: Study, name: str) -> Tuned:
    return study.tuned("longest_step", STEPS, _ml(study, sat=False), **_published(study, name))


def _compare(study: Study, title: str, sat: bool, papers: Sequence[float]) -> Table:
    ml, table, adapt = _ml(study, sat=sat), Table(title, "words", ["iterations"]), "both" if sat else None
    control = study.train(ml, criterion="ml", iterations=ITERATIONS, parameters="means,mixture_weights")
    table.add("ML", study.words(control, adapt=adapt), paper=papers[0])
    for name, paper in zip(("MCMI", "MDE"), papers[1:], strict=True):
        system = study.train(ml, **_published(study, name), longest_step=_step(study, name).value)
        table.add(name, study.words(system, adapt=adapt), "ML", paper=paper)
        table.claim(f"{name}'s weights beat ML" + " after adaptation" * sat, name, "ML")
    table.note = METHOD.format(_step(study, "MCMI").note, _step(study, "MDE").note)
    return table


def independent(study: Study) -> Table:
    return _compare(study, "Table 1: without adaptation", False, (33.8, 32.9, 32.8))


def adapted(study: Study) -> Table:
    return _compare(study, "Table 2: with SAT and MLLR", True, (28.8, 27.9, 27.9))


app = script(
    "omar_ramaswamy",
    'Omar and Ramaswamy, "Maximum Conditional Mutual Information Weighted Scoring for Speech Recognition"',
    "70 hours of Arabic broadcast news",
    *(independent, adapted),
    select=for_lattices,
)

if __name__ == "__main__":
    app()
