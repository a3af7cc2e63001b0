"""Compare all criteria from one starting model: jhmm's default form of each, and its paper's.

python -m experiments.criteria LibriSpeech WORK
"""

from experiments.harness.corpora import for_phones
from experiments.harness.report import script
from experiments.harness.study import Study
from experiments.harness.tables import Table

CRITERIA = "mmi", "bmmi", "mpe", "smbr", "mars", "mce", "mce-segment", "mcmi", "mde"
PUBLISHED_ITERATIONS = {"mmi": 4, "mars": 3, "mce": 3, "mce-segment": 3, "mcmi": 3, "mde": 3}


def _with_control(study: Study, title: str, note: str) -> Table:
    table = Table(title, "phones", ["seconds"], note)
    table.add("ml", study.phones(study.control()))
    return table


def defaults(study: Study) -> Table:
    note = (
        "Each row goes on from the ML model, and keeps the best of 8 iterations on development data. "
        "Seconds are those of the iterations, with compiling and with decoding that data."
    )
    table = _with_control(study, "jhmm's forms", note)
    for name in CRITERIA:
        table.add(name, study.phones(study.train(study.control(), criterion=name)), "ml")
    return table


def published(study: Study) -> Table:
    note = "These get 3 iterations, and MMI 4. One that gains nothing on development data keeps the ML model."
    table = _with_control(study, "The papers' forms", note)
    for name, iterations in PUBLISHED_ITERATIONS.items():
        system = study.train(study.control(), criterion=name, published=True, iterations=iterations)
        table.add(name, study.phones(system), "ml")
    return table


app = script("criteria", "All criteria, from one model", None, defaults, published, select=for_phones)

if __name__ == "__main__":
    app()
