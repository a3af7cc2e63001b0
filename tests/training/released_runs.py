"""Runs whose unfinished checkpoints are in `tests/fixtures/format-1/unfinished`. Never change them."""

import jhmm
from tests.examples import ramps

DATA, DEV = ramps(200), ramps(6, seed=1)
SMALL = {"states": 2, "gaussians": 2, "iterations": 4, "dev": DEV}
OPTIONS = {
    "mmi": {"context": "triphone", "criterion": jhmm.MMI(), "keep": "last"},
    "sat": {"lda_mllt": jhmm.LDA(1, 3), "sat": True, "speakers": [number % 2 for number in range(200)]},
    "unknown-word": {"lexicon": {0: ["x"], 1: ["y"], 2: ["z"]}},
}


def train(name, out):
    features, texts = DATA
    texts = [[*texts[0], 3], *texts[1:]] if name == "unknown-word" else texts
    return jhmm.fit(features, texts, out=out, **SMALL | OPTIONS[name])
