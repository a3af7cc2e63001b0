"""Measure errors on development data, and choose the search weights there."""

import math
from collections.abc import Sequence

import numpy as np

from jhmm.data.utterances import Utterance
from jhmm.graphs.builders import Loop
from jhmm.model.acoustic import AcousticModel
from jhmm.search.decoder import EXACT_COST, Beams, SearchWeights, make_decoder
from jhmm.search.error_rates import count_errors

LM_WEIGHTS = (1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.5, 8.0, 10.0, 12.5, 16.0, 20.0, 25.0, 32.0)
PENALTY_STEP = 0.5  # in units of the LM weight
# A step must remove more errors than this times the root of their number. On a small set the walk
# would otherwise follow noise to weights that suit no other speaker or language model.
NOISE = 0.25
MOST_CELLS = 4e8  # frames times states in one decoding; past that, a sample of the data is used
BEAMS = Beams(11.0, 2000)  # Narrower than in decoding: tuning searches the data a dozen times.


class DevSet:
    """Utterances to decode with one loop, again and again."""

    def __init__(self, model: AcousticModel, loop: Loop, utterances: Sequence[Utterance]) -> None:
        self.decoder = make_decoder(model, loop, beams=BEAMS if loop.cost(model) > EXACT_COST else None)
        order = np.random.default_rng(0).permutation(len(utterances))
        frames = np.cumsum([len(utterances[index].features) for index in order])
        kept = max(1, np.sum(frames * self.decoder.cells <= MOST_CELLS))
        self.features = [utterances[index].features for index in order[:kept]]
        self.references = [loop.tokens(utterances[index].words) for index in order[:kept]]
        self.tokens = max(1, sum(map(len, self.references)))

    def errors(self, model: AcousticModel, settings: Sequence[SearchWeights]) -> list[float]:
        """The error rate with each setting, in percent."""
        return [
            100
            * int(count_errors(self.references, [text or [] for text in texts])[:, :3].sum())
            / self.tokens
            for texts in self.decoder.decode(model, self.features, settings)
        ]

    def tune(self, model: AcousticModel, start: SearchWeights) -> tuple[SearchWeights, float]:
        """Walk downhill on a grid, from the point nearest to `start`. Returns weights and errors."""

        def weights(point: tuple[int, int]) -> SearchWeights:
            return SearchWeights(LM_WEIGHTS[point[0]], LM_WEIGHTS[point[0]] * PENALTY_STEP * point[1])

        rung = int(np.argmin(np.abs(np.array(LM_WEIGHTS) - start.lm_weight)))
        here = rung, round(start.insertion_penalty / LM_WEIGHTS[rung] / PENALTY_STEP)
        errors: dict[tuple[int, int], float] = {}
        while True:
            near = [(here[0] + a, here[1] + b) for a, b in ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))]
            near = [point for point in near if 0 <= point[0] < len(LM_WEIGHTS)]
            if new := [point for point in near if point not in errors]:
                errors.update(zip(new, self.errors(model, list(map(weights, new))), strict=True))
            best = min(near, key=errors.__getitem__)
            if errors[here] - errors[best] <= NOISE * math.sqrt(errors[here] * 100 / self.tokens):
                return weights(here), errors[here]
            here = best
