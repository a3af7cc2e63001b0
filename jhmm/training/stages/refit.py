"""Let the speakers who were held out for tuning reach the final model."""

import dataclasses
import functools
import operator
from collections.abc import Sequence

from jhmm.alignment.supervision import from_transcripts
from jhmm.io.records import checksum
from jhmm.model.acoustic import AcousticModel
from jhmm.model.mixtures import Mixtures
from jhmm.recognizer import BeforeRefit, Recognizer
from jhmm.speakers.two_pass import by_transcripts
from jhmm.training.data import TrainingData
from jhmm.training.passes.aligned import SortedFrames
from jhmm.training.runtime import Session
from jhmm.training.stages.stage import Stage
from jhmm.training.start.model import with_language_models
from jhmm.updates.map import MAP

ITERATIONS = 4


@dataclasses.dataclass(frozen=True)
class Refit(Stage):
    """Move the Gaussians by the difference that the held-out speakers make to a few ML passes.

    An ML model ends about where those passes over everything would put it, and a discriminative one keeps
    what its criterion taught it. The model also keeps its Gaussians as they were, and further training that
    holds out the same speakers starts from those. So its development data is still unseen.
    """

    @property
    def summary(self) -> str:
        return "add the held-out speakers"

    def run(self, model: Recognizer, data: TrainingData, session: Session) -> Recognizer:
        if not data.held_out:
            return model
        lookahead, backend, old = self.recipe.lookahead, session.backend, model.acoustic.mixtures
        held = by_transcripts(
            model, [] if data.hosts.index else data.dev, lookahead=lookahead, backend=backend
        )
        everything = [*data.heard, *held.utterances]
        found = from_transcripts(model.acoustic, model.lexicon, everything, backend, lookahead)
        frames = [
            SortedFrames(
                (found[row] for row in rows), [everything[row] for row in rows], data.hosts, backend=backend
            )
            for rows in (range(len(data.heard)), range(len(data.heard), len(everything)))
        ]
        without, joined = (_reestimated(model.acoustic, parts) for parts in (frames[:1], frames))
        new = old.shifted(without, joined)
        before = BeforeRefit(old, tuple(sorted({u.speaker for u in data.dev})), checksum(new))
        model = dataclasses.replace(model, acoustic=model.acoustic.with_mixtures(new), before_refit=before)
        return with_language_models(model, [*data.corpus, *data.dev])


def _reestimated(model: AcousticModel, parts: Sequence[SortedFrames]) -> Mixtures:
    update = MAP(model.mixtures)
    for _ in range(ITERATIONS):
        model = update(model, functools.reduce(operator.add, (part.statistics(model) for part in parts)))[0]
    return model.mixtures


def unrefitted(model: Recognizer, data: TrainingData) -> Recognizer:
    """The model to train on this data: one that has not heard the speakers who are held out."""
    before, acoustic = model.before_refit, model.acoustic
    unchanged = before and before.checksum == checksum(acoustic.mixtures)
    if (
        before
        and unchanged
        and data.held_out
        and not set(before.speakers).isdisjoint(u.speaker for u in data.dev)
    ):
        acoustic = acoustic.with_mixtures(before.mixtures)
    return dataclasses.replace(model, acoustic=acoustic, before_refit=None)
