"""Set training speakers aside as development data."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence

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
    chosen = _choose(utterances, lambda u: u.speaker) or _choose(utterances, lambda u: u.id)
    # An utterance stays in training if it has a unit that training would otherwise never see.
    seen = {unit for u in utterances if u not in chosen for unit in lexicon.spell(u.words)}
    held = {u for u in chosen if seen.issuperset(lexicon.spell(u.words))}
    speakers = len({u.speaker for u in held})
    log.info("Holding out %d utterances of %d speakers as development data.", len(held), speakers)
    return [u for u in utterances if u not in held], [u for u in utterances if u in held]


def _choose(utterances: Sequence[Utterance], group: Callable[[Utterance], str]) -> set[Utterance]:
    """Whole groups that make up about `SHARE` of the frames, or nothing if the groups are too large."""
    frames = Counter[str]()
    for utterance in utterances:
        frames[group(utterance)] += len(utterance.features)
    share = SHARE * frames.total()
    chosen, taken, wanted = set(), 0, min(share, MOST_FRAMES)
    for name in sorted(frames, key=lambda name: hashlib.sha256(name.encode(errors="replace")).digest()):
        if taken < wanted and taken + frames[name] <= 2 * share:
            chosen.add(name)
            taken += frames[name]
    return {u for u in utterances if group(u) in chosen} if taken >= wanted / 2 else set()
