"""Measure errors on development data, and choose the search weights there."""

import math
from collections.abc import Sequence

import numpy as np

from jhmm.backends.backend import Backend
from jhmm.decoding.beam import BeamDecoder
from jhmm.decoding.decoder import Decoder
from jhmm.features.utterances import Utterance, by_speaker
from jhmm.graphs.builders import Loop, UnitLoop
from jhmm.graphs.search_settings import Beams, SearchWeights
from jhmm.model.acoustic import AcousticModel
from jhmm.recognizer import Recognizer
from jhmm.scoring.error_rates import count_errors
from jhmm.speakers.two_pass import by_first_pass

EXACT_COST = 10_000  # Past this `Loop.cost`, lattices cost less than exact searches for a dozen settings.
MOST_CELLS = 4e8  # frames times states in one exact search; past that, a sample of the data is used
WORD_FRAMES, UNIT_FRAMES = 80_000, 30_000  # likewise in a beam search: about 2,500 tokens
SPEAKER_FRAMES = 6_000  # A sample has at least so many of each speaker in it, for the speaker's transform.
WORD_BEAMS, UNIT_BEAMS = Beams(12.0, 2000, 5.0), Beams(11.0, 1500, 3.0)

# Exact search walks on this grid.
LM_WEIGHTS = (1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.5, 8.0, 10.0, 12.5, 16.0, 20.0, 25.0, 32.0)
PENALTY_STEP = 0.5  # in units of the LM weight
# A step must remove more errors than this times the root of their number. On a small set the walk
# would otherwise follow noise to weights that suit no other speaker or language model.
NOISE = 0.25

# Lattices are rescored on this one, round the weights that made them.
FINE_RATIO, FINE_STEP = 1.08, 0.25  # from one LM weight to the next, and likewise for the penalty
REACH = 7, 4  # steps on each side, along those two
PILOT_FRAMES, PILOT_ROUNDS = 12_000, 4  # A lattice favours its own weights, so a few frames look ahead.


def tuned(
    model: Recognizer, dev: Sequence[Utterance], loops: Sequence[Loop], backend: Backend
) -> tuple[Recognizer, list[float]]:
    """The model with the best search weights for each loop, and each loop's error rate in percent.

    `dev` has short utterances whose features have been through none of the model's transforms. They are
    adapted to a first pass as in decoding. Of a large set, a sample is used.
    """
    rates = []
    for loop in loops:
        weights, rate = _tuned(model, dev, loop, backend)
        model = model.with_weights(loop, weights)
        rates.append(rate)
    return model, rates


def _tuned(
    model: Recognizer, dev: Sequence[Utterance], loop: Loop, backend: Backend
) -> tuple[SearchWeights, float]:
    decoder, weights = _decoder(model.acoustic, loop, backend), model.weights_for(loop)
    heard = by_first_pass(
        model, _of_some_speakers(dev, _most_frames(decoder)), None, lambda: decoder, weights
    )
    return DevSet(model.acoustic, loop, heard.utterances, backend, decoder).tune(model.acoustic, weights)


def _decoder(model: AcousticModel, loop: Loop, backend: Backend) -> Decoder | BeamDecoder:
    if isinstance(loop, UnitLoop) and model.tying.trees:  # Its contexts grow with the cube of its units.
        return BeamDecoder(model, loop, UNIT_BEAMS)
    if loop.cost(model) > EXACT_COST:
        return BeamDecoder(model, loop, WORD_BEAMS)
    return Decoder(model, loop, backend)


def _most_frames(decoder: Decoder | BeamDecoder) -> float:
    if isinstance(decoder, Decoder):
        return MOST_CELLS / decoder.cells
    return UNIT_FRAMES if isinstance(decoder.loop, UnitLoop) else WORD_FRAMES


def _sample(utterances: Sequence[Utterance], frames: float) -> list[Utterance]:
    """In a random order, as many as have at most so many frames, and at least one."""
    shuffled = [utterances[index] for index in np.random.default_rng(0).permutation(len(utterances))]
    return shuffled[: max(1, int(np.sum(np.cumsum([len(one.features) for one in shuffled]) <= frames)))]


def _of_some_speakers(utterances: Sequence[Utterance], frames: float) -> Sequence[Utterance]:
    """A sample with as many speakers as can each have enough speech to adapt to."""
    if sum(len(utterance.features) for utterance in utterances) <= frames:
        return utterances
    speakers, chosen = list(by_speaker(utterances).values()), list[Utterance]()
    for done, speaker in enumerate(np.random.default_rng(0).permutation(len(speakers))):
        share = max(frames / (len(speakers) - done), SPEAKER_FRAMES)
        some = _sample([utterances[row] for row in speakers[speaker]], share)
        chosen += some
        if (frames := frames - sum(len(utterance.features) for utterance in some)) <= 0:
            break
    return chosen


class DevSet:
    """Utterances to decode with one loop, again and again.

    A word that the lexicon lacks is an error in a loop of words, and is left out for a loop of units.
    """

    def __init__(
        self,
        model: AcousticModel,
        loop: Loop,
        utterances: Sequence[Utterance],
        backend: Backend,
        decoder: Decoder | BeamDecoder | None = None,
    ) -> None:
        self.decoder = decoder or _decoder(model, loop, backend)
        utterances, known = _sample(utterances, _most_frames(self.decoder)), loop.lexicon.pronunciations
        self.features = [utterance.features for utterance in utterances]
        self.references = [
            loop.tokens([word for word in utterance.words if word in known or not isinstance(loop, UnitLoop)])
            for utterance in utterances
        ]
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
        """The best weights that stand out from noise beside `start`, and their error rate."""
        if isinstance(self.decoder, Decoder):
            return self._walk(model, start)
        frames = np.cumsum([len(features) for features in self.features])
        pilot = len(frames) if frames[-1] <= 2 * PILOT_FRAMES else int(np.sum(frames < PILOT_FRAMES)) + 1
        best = start
        for _ in range(PILOT_ROUNDS):
            centre = best
            best, errors = self._on_lattices(self.decoder, model, pilot, centre, start)
            if (np.abs(_steps(best) - _steps(centre)) <= np.array(REACH) / 2).all():
                break
        if pilot < len(frames):
            best, errors = self._on_lattices(self.decoder, model, len(frames), best, start)
        return best, 100 * errors / self.tokens

    def _on_lattices(
        self,
        decoder: BeamDecoder,
        model: AcousticModel,
        count: int,
        centre: SearchWeights,
        start: SearchWeights,
    ) -> tuple[SearchWeights, int]:
        """The best weights near `centre` for the first `count` utterances, and their number of errors."""
        rung, step = np.rint(_steps(centre)).astype(int).tolist()
        rungs = range(max(rung - REACH[0], 0), rung + REACH[0] + 1)
        grid = [_weights(r, s) for r in rungs for s in range(step - REACH[1], step + REACH[1] + 1)]
        errors = np.zeros(len(grid), int)
        found = decoder.rescored(model, self.features[:count], centre, grid)
        for texts, reference in zip(found, self.references, strict=False):
            places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
            counts = count_errors([reference] * len(places), list(places))[:, :3].sum(1)
            errors += counts[[places[text] for text in texts]]
        # Noise grows with the root of the errors, and so does the price of leaving the start: a factor
        # of e in the LM weight, or a penalty of two LM weights, must remove that many.
        moves = (np.array(list(map(_steps, grid))) - _steps(start)) * [[math.log(FINE_RATIO), FINE_STEP / 2]]
        best = int(np.argmin(_trend(moves, errors) + math.sqrt(errors.min() + 1) * (moves**2).sum(1)))
        return grid[best], int(errors[best])

    def _walk(self, model: AcousticModel, start: SearchWeights) -> tuple[SearchWeights, float]:
        """Downhill on the coarse grid, from the point nearest to `start`."""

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


def _trend(points: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The quadratic that fits the errors at these points of a plane best.

    The errors of a sample have dips a few steps wide, which other speakers do not share.
    """
    x, y = points.T
    terms = np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y])
    return terms @ np.linalg.lstsq(terms, errors)[0]


def _weights(rung: int, step: int) -> SearchWeights:
    """A point of the fine grid, in round numbers. Rung 0 is an LM weight of 1."""
    lm_weight = float(f"{FINE_RATIO**rung:.2g}")
    return SearchWeights(lm_weight, round(lm_weight * FINE_STEP * step, 2))


def _steps(weights: SearchWeights) -> np.ndarray:
    """Where they are on the fine grid."""
    lm_weight = max(weights.lm_weight, 1)
    return np.array([math.log(lm_weight, FINE_RATIO), weights.insertion_penalty / lm_weight / FINE_STEP])
