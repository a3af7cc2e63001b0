"""Set training speakers aside as development data."""

import hashlib
from collections import Counter
from collections.abc import Sequence

from jhmm.data.utterances import Utterance
from jhmm.graphs.lexicon import Lexicon
from jhmm.reporting import log

SHARE = 0.1
MOST_FRAMES = 200_000
FEWEST_UTTERANCES = 20  # A smaller corpus needs all that it has.


def hold_out(utterances: Sequence[Utterance], lexicon: Lexicon) -> tuple[list[Utterance], list[Utterance]]:
    """Training and development utterances. The choice depends on the names alone, not on their order,
    so a later stage on the same corpus is measured on speakers that no stage has trained on.
    """
    if len(utterances) < FEWEST_UTTERANCES:
        log.info("The corpus is too small to hold any of it out, so there is no development error.")
        return list(utterances), []
    total = sum(len(utterance.features) for utterance in utterances)
    wanted = min(SHARE * total, MOST_FRAMES)
    for kind, names in (
        ("speakers", [u.speaker for u in utterances]),
        ("utterances", [u.id for u in utterances]),
    ):
        frames = Counter[str]()
        for name, utterance in zip(names, utterances, strict=True):
            frames[name] += len(utterance.features)
        chosen, taken = set(), 0
        for name in sorted(frames, key=lambda name: hashlib.sha256(name.encode(errors="replace")).digest()):
            if taken < wanted and taken + frames[name] <= 2 * SHARE * total:
                chosen.add(name)
                taken += frames[name]
        if taken >= wanted / 2:
            break

    # An utterance stays in training if it has a unit that training would otherwise never see.
    seen = {
        unit
        for u, name in zip(utterances, names, strict=True)
        if name not in chosen
        for unit in lexicon.spell(u.words)
    }
    training, dev = [], []
    for utterance, name in zip(utterances, names, strict=True):
        (dev if name in chosen and seen.issuperset(lexicon.spell(utterance.words)) else training).append(
            utterance
        )
    whose = f" of {len({utterance.speaker for utterance in dev})} speakers" if kind == "speakers" else ""
    log.info("Holding out %d utterances%s as development data.", len(dev), whose)
    return training, dev
