"""Tables 1 to 3 of Tyagi's paper, and MARS under another language model. On TIMIT it is the paper's recipe.

python -m experiments.tyagi LibriSpeech WORK
"""

from typing import Any

import jhmm
from experiments.harness.corpora import for_phones
from experiments.harness.report import script
from experiments.harness.study import Study, System, Tuned
from experiments.harness.tables import Table

RATIOS = 0.15, 0.35, 0.6  # The paper has the middle one.
PUBLISHED: dict[str, Any] = {"criterion": "mars", "published": True, "iterations": 1, "keep": "last"}


def _ratio(study: Study) -> Tuned:
    return study.tuned("ratio", RATIOS, study.control(), **PUBLISHED)


def _published(study: Study, start: System) -> System:
    """One iteration, whatever it does to the development errors."""
    return study.train(start, **PUBLISHED, ratio=_ratio(study).value)


def iterations(study: Study) -> Table:
    table, system = Table("Table 1: MARS as published, by iteration", "phones"), study.control()
    table.note = f"The published form has {_ratio(study).note}"
    table.add("ML", study.phones(system), paper=32.4)
    for number, paper in enumerate((30.9, 31.5, 31.4), 1):
        system = _published(study, system)
        table.add(f"MARS {number}", study.phones(system), "ML", paper=paper)
    table.claim("One iteration of MARS beats ML", "MARS 1", "ML")
    table.claim("The first iteration is better than the third", "MARS 1", "MARS 3")
    return table


def beside_mmi(study: Study) -> Table:
    table, ml = Table("Table 2: jhmm's forms of MARS and MMI", "phones", ["iterations"]), study.control()
    table.note = "The paper quotes another system's MMI, from 33.9% errors to 32.5%."
    table.add("ML", study.phones(ml), paper=32.4)
    table.add("MARS", study.phones(study.train(ml, criterion="mars")), "ML", paper=30.9)
    table.add("MMI", study.phones(study.train(ml, criterion="mmi")), "ML")
    table.claim("MARS, in jhmm's form, beats ML", "MARS", "ML")
    table.claim("That form is as good as MMI", "MARS", "MMI", level=True)
    return table


def broad_classes(study: Study) -> Table:
    table, ml = Table("Table 3: broad classes", "phones"), study.control(phone_map="broad")
    table.add("ML", study.phones(ml, phone_map="broad"), paper=18.5)
    table.add("MARS 1", study.phones(_published(study, ml), phone_map="broad"), "ML", paper=17.5)
    table.add("MARS, jhmm's form", study.phones(study.train(ml, criterion="mars"), phone_map="broad"), "ML")
    table.claim("One iteration of MARS beats ML on broad classes", "MARS 1", "ML")
    return table


def another_lm(study: Study) -> Table:
    text, unigram, ml = study.folder / "phones.txt", study.folder / "phones.arpa", study.control()
    names = jhmm.read_phone_map(study.corpus.phone_map).training if study.corpus.phone_map else {}
    lines = (
        " ".join(names.get(phone, phone) for phone in phones) for phones in study.spelled(study.corpus.train)
    )
    text.write_text("\n".join(lines))
    study.run("lm", text, order=1, verbatim=True, out=unigram)
    table = Table("jhmm's forms, with a unigram in place of the bigram", "phones")
    table.note = "These are table 2's models, with the search weights that suit the bigram."
    table.add("ML", study.phones(ml, lm=unigram))
    for name in ("MARS", "MMI"):
        table.add(name, study.phones(study.train(ml, criterion=name.lower()), lm=unigram), "ML")
    table.claim("The gain of jhmm's form survives a change of LM", "MARS", "ML")
    return table


app = script(
    "tyagi",
    'Tyagi, "Maximum Accept and Reject (MARS) training of HMM-GMM speech recognition systems"',
    "TIMIT",
    *(iterations, beside_mmi, broad_classes, another_lm),
    select=for_phones,
)

if __name__ == "__main__":
    app()
