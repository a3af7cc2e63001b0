"""Compare all criteria from one starting model: jhmm's default form of each, and its paper's.

python -m experiments.criteria speechocean762 WORK
"""

from experiments.harness.report import script
from experiments.harness.study import Study
from experiments.harness.tables import Table

CRITERIA = "mmi", "bmmi", "mpe", "smbr", "mars", "mce", "mce-segment", "mcmi", "mde"
PUBLISHED_ITERATIONS = {"mmi": 4, "mars": 3, "mce": 4, "mce-segment": 4, "mcmi": 3, "mde": 3}


def _control(study: Study, title: str) -> Table:
    table = Table(title, "phones", ["seconds"])
    table.add("ml", study.phones(study.train(study.monophones(gaussians=4), criterion="ml")))
    return table


def defaults(study: Study) -> Table:
    table, start = _control(study, "jhmm's forms"), study.monophones(gaussians=4)
    table.note = (
        "Each row goes on from one ML model, and keeps the best of 8 iterations on development data. "
        "Seconds are those of the iterations, with compiling and with decoding that data."
    )
    for name in CRITERIA:
        table.add(name, study.phones(study.train(start, criterion=name)), "ml")
    return table


def published(study: Study) -> Table:
    table, start = _control(study, "The papers' forms"), study.monophones(gaussians=4)
    table.note = (
        "These get 3 or 4 iterations, and one that gains nothing keeps the starting model. "
        "MCE has its default step sizes, which the script of its paper tunes."
    )
    table.add("the start", study.phones(start), "ml")
    for name, iterations in PUBLISHED_ITERATIONS.items():
        table.add(
            name,
            study.phones(study.train(start, criterion=name, published=True, iterations=iterations)),
            "ml",
        )
    return table


app = script("criteria", "All criteria, from one model", None, defaults, published)

if __name__ == "__main__":
    app()
