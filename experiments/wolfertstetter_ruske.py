"""Tables 1 to 4 of Wolfertstetter and Ruske's paper.

python -m experiments.wolfertstetter_ruske LibriSpeech WORK
"""

from collections.abc import Sequence
from typing import Any

from experiments.harness.corpora import for_phones
from experiments.harness.report import script
from experiments.harness.study import Study, System
from experiments.harness.tables import Table

GROUPS = "means,variances,mixture_weights,state_weights"
NO_LM: dict[str, Any] = {"lm_weight": 0, "insertion_penalty": 0}
RATES = 10, 30, 100, 300  # times the default steps of the paper's update
GIVEN = """\
The ML HMMs align the segments. Training is by Adam, unless a row says otherwise. Joint training has 6
iterations, and sequential training 2 for each group of parameters. The paper's update has 3, with the rate
that suits the HMMs: {}"""
FREE = """\
The paper's errors are 100 less its recognition rate, plus its insertions. As there, the first four rows have
no language model and no penalty, so each keeps its last iteration. R alone takes steps 25 times as long as in
joint training, and sequential training goes on from it."""


def _ml(study: Study, kind: str) -> System:
    """About 500 Gaussians, as in the paper. More passes raise the graphs' likelihood, and nothing else."""
    hmm = study.control()
    return study.train(hmm, topology="smg", iterations=4) if kind == "SMG" else hmm


def _groups(kind: str) -> str:
    return GROUPS.replace("mixture_weights,", "") if kind == "SMG" else GROUPS


def _as_published(kind: str) -> dict[str, Any]:
    return {"criterion": "mce-segment", "published": True, "iterations": 3, "parameters": _groups(kind)}


def _given(study: Study, number: int, kind: str, papers: Sequence[float]) -> Table:
    ml, hmm = _ml(study, kind), _ml(study, "HMM")
    rate = study.tuned("learning_rate", RATES, hmm, **_as_published("HMM"))
    table = Table(f"Table {number}: {kind}s, in given segments", "segments")
    table.note = GIVEN.format(rate.note)

    def add(name: str, paper: float | None, **options: Any) -> None:
        options.setdefault("parameters", _groups(kind))
        system = study.train(ml, criterion="mce-segment", **options)
        table.add(name, study.segments(system, hmm), "ML", paper=paper)

    table.add("ML", study.segments(ml, hmm), paper=papers[0])
    add("joint", papers[1], iterations=6)
    published = study.segments(study.train(ml, **_as_published(kind), learning_rate=rate.value), hmm)
    table.add("joint, the paper's update", published, "ML", paper=papers[1])
    add("sequential", papers[2], iterations=2, sequential=True)
    add("state weights alone", papers[3], iterations=2, parameters="state_weights")
    table.claim(f"MCE helps {kind}s in given segments, with Adam", "joint", "ML")
    table.claim(f"It helps {kind}s with the paper's update", "joint, the paper's update", "ML")
    table.claim(f"Joint training of {kind}s is as good as sequential", "joint", "sequential", level=True)
    table.claim(f"State weights alone help {kind}s", "state weights alone", "ML")
    if kind == "SMG":
        joint = study.train(hmm, criterion="mce-segment", parameters=GROUPS, iterations=6)
        table.add("HMM, ML", study.segments(hmm, hmm), paper=32.18)
        table.add("HMM, joint", study.segments(joint, hmm), "HMM, ML", paper=27.79)
        table.claim("SMGs beat HMMs of the same size after ML", "ML", "HMM, ML")
        table.claim("SMGs beat HMMs after MCE", "joint", "HMM, joint")
    return table


def _implicit(study: Study, number: int, kind: str, papers: Sequence[float]) -> Table:
    title, ml = f"Table {number}: {kind}s, in free recognition", _ml(study, kind)
    table = Table(title, "phones", ["insertions"], FREE)
    usual: dict[str, Any] = {
        "criterion": "mce",
        "competitors": "units",
        "lm_weight": 0,
        "keep": "last",
        "iterations": 2,
    }
    weighted = study.train(ml, **usual, parameters="transition_weight", learning_rate=0.05)
    joint = study.train(ml, **usual, parameters=f"transition_weight,{_groups(kind)}")
    sequential = study.train(weighted, **usual, parameters=_groups(kind), sequential=True)
    table.add("ML", study.phones(ml, **NO_LM), paper=papers[0])
    for name, system, paper in zip(
        ("R", "joint", "sequential"), (weighted, joint, sequential), papers[1:], strict=True
    ):
        table.add(name, study.phones(system, **NO_LM), "ML", paper=paper)
    table.add("ML, tuned bigram", study.phones(ml))
    table.add("R, tuned bigram", study.phones(weighted), "ML, tuned bigram")
    table.claim(f"The transition weight R alone helps {kind}s", "R", "ML")
    table.claim(f"R still helps {kind}s with a tuned LM and penalty", "R, tuned bigram", "ML, tuned bigram")
    return table


def hmm_segments(study: Study) -> Table:
    return _given(study, 1, "HMM", (32.18, 27.79, 27.53, 30.46))


def smg_segments(study: Study) -> Table:
    return _given(study, 2, "SMG", (30.21, 23.77, 25.17, 27.45))


def hmm_free(study: Study) -> Table:
    return _implicit(study, 3, "HMM", (56.77, 51.08, 49.82, 50.15))


def smg_free(study: Study) -> Table:
    return _implicit(study, 4, "SMG", (55.83, 47.99, 47.33, 46.47))


app = script(
    "wolfertstetter_ruske",
    'Wolfertstetter and Ruske, "Discriminative Training of Stochastic Markov Graphs for Speech Recognition"',
    "the German Diphon database",
    *(hmm_segments, smg_segments, hmm_free, smg_free),
    select=for_phones,
)

if __name__ == "__main__":
    app()
