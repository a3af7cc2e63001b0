"""Learn a model's feature transforms. Its Gaussians start anew in the new features, from alignments."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jhmm.adaptation.affine import Affine, Form
from jhmm.adaptation.fmllr import estimate_mllt, mllt_statistics
from jhmm.adaptation.lda import LDA, Projection, estimate_lda, lda_statistics
from jhmm.adaptation.posteriors import gaussian_moments
from jhmm.adaptation.transforms import SpeakerAdaptive, Transforms
from jhmm.data import hosts
from jhmm.data.shares import over_hosts, sampled
from jhmm.data.spool import Spool
from jhmm.data.sums import summed
from jhmm.data.utterances import Utterance
from jhmm.data.workers import map_batches
from jhmm.errors import require
from jhmm.inference.window import LOOKAHEAD
from jhmm.model.acoustic import AcousticModel
from jhmm.model.tying import Tying
from jhmm.reporting import log
from jhmm.search.recognizer import Recognizer
from jhmm.search.speakers import projected, warn_of_fallbacks, with_fmllr
from jhmm.search.supervision import Judge, Supervision, blocks, from_transcripts, gather
from jhmm.search.tracing import silent_pdfs
from jhmm.search.warps import learn_warping
from jhmm.training.recipe import Recipe
from jhmm.training.start import glimpse
from jhmm.updates.em import EM
from jhmm.updates.map import MAP
from jhmm.updates.statistics import Statistics
from jhmm.updates.update import Update

MLLT_FRAMES = 400_000  # A larger corpus is sampled.
FIRST_ROUNDS = 2  # of MLLT and then of fMLLR, on single Gaussians and the old model's alignments
NOTHING_ALIGNED = "No speech could be aligned, so no transform can be learnt. Check the transcripts."


@dataclasses.dataclass
class Space:
    """A model and its training data, while the transforms between them are being learnt."""

    model: Recognizer
    warped: Sequence[Utterance]
    plain: Sequence[Utterance]  # through LDA and MLLT too
    heard: Sequence[Utterance]  # through fMLLR too
    sat: bool
    lookahead: int = LOOKAHEAD
    forms: dict[str, Form | None] = dataclasses.field(default_factory=dict)

    @classmethod
    def start(
        cls, recipe: Recipe, old: Recognizer, given: Sequence[Utterance], heard: Sequence[Utterance]
    ) -> "Space":
        """With one Gaussian in each state and no contexts. `heard` are the utterances as `old` takes them."""
        found = from_transcripts(old.acoustic, old.lexicon, heard, recipe.lookahead)
        warping, known = old.transforms.warping, old.transforms.projection
        if recipe.vtln and not warping:
            assert old.front_end
            warping = learn_warping(old.front_end, given, recipe.seed)
        model = dataclasses.replace(old, transforms=Transforms(warping))
        warped = projected(model, given)
        space = cls(model, warped, warped, warped, recipe.sat or bool(old.transforms.sat), recipe.lookahead)
        if lda := recipe.lda or (known and LDA(known.splice, len(known.affine.offset), known.columns)):
            space._project(_lda(lda, old, warped, found))
        found = space._untie(found)
        for _ in range(FIRST_ROUNDS * bool(lda)):
            space._mllt(found)
            space._refit(found)
        for _ in range(FIRST_ROUNDS * space.sat):
            space._fmllr(found)
            space._refit(found)
        return space

    def improve(self) -> None:
        """Align again, and estimate the last transform again. Each speaker's fMLLR does MLLT's work too."""
        if self.sat or self.model.transforms.projection:
            found = from_transcripts(self.model.acoustic, self.model.lexicon, self.heard, self.lookahead)
            (self._fmllr if self.sat else self._mllt)(found)

    def finish(self) -> None:
        warn_of_fallbacks("fMLLR", self.forms, "full")

    def _project(self, projection: Projection) -> None:
        self.plain = self.heard = [
            u.through(projection.affine, projection.splice, projection.columns) for u in self.warped
        ]
        transforms = dataclasses.replace(self.model.transforms, projection=projection)
        self.model = dataclasses.replace(self.model, transforms=transforms)

    def _untie(self, found: Sequence[Supervision]) -> Sequence[Supervision]:
        old, tying = self.model.acoustic, self.model.acoustic.tying
        if trees := tying.trees:
            tying = Tying.untied(old.transitions.num_states)
            new = np.asarray(tying.table)[tuple(np.asarray(trees.owners).T)]
            found = Spool(own._replace(pdfs=new[own.pdfs]) for own in found)
        some = [glimpse(u) if u.long else u.features[:] for u in sampled(self.heard, MLLT_FRAMES)]
        some = [own for part in hosts.gathered(some) for own in part]
        flat = AcousticModel.flat_start({unit: old.topology(unit) for unit in old.units}, some, tying)
        self.model = dataclasses.replace(self.model, acoustic=flat)
        self._refit(found)
        return found

    def _refit(self, found: Sequence[Supervision]) -> None:
        acoustic = refitted(EM(), self.model.acoustic, found, self.heard, self.heard)
        self.model = dataclasses.replace(self.model, acoustic=acoustic)

    def _mllt(self, found: Sequence[Supervision]) -> None:
        acoustic, projection = self.model.acoustic, self.model.transforms.projection
        assert projection
        mixtures, silent = acoustic.mixtures, silent_pdfs(acoustic, self.model.lexicon)
        rows = range(0, len(found), -(-len(found) // len(sampled(self.heard, MLLT_FRAMES))))
        items = ((found[n].without(silent), self.heard[n].features, self.heard[n].features) for n in rows)
        if statistics := over_hosts(gather(mllt_statistics, mixtures, Judge.of(mixtures), items)):
            rotation, gain = estimate_mllt(statistics)
            log.info("MLLT gains %.3f for each frame of speech.", gain / statistics.count)
            acoustic = acoustic.with_mixtures(dataclasses.replace(mixtures, means=rotation(mixtures.means)))
            self.model = dataclasses.replace(self.model, acoustic=acoustic)
            self._project(dataclasses.replace(projection, affine=rotation.after(projection.affine)))

    def _fmllr(self, found: Sequence[Supervision]) -> None:
        mixtures, silent = self.model.acoustic.mixtures, silent_pdfs(self.model.acoustic, self.model.lexicon)
        log.info("Estimating each speaker's fMLLR transform.")
        self.heard, self.forms = with_fmllr(
            mixtures, self.plain, found, silent, mixtures, self.heard, rounds=1
        )


def _lda(
    options: LDA, model: Recognizer, utterances: Sequence[Utterance], found: Sequence[Supervision]
) -> Projection:
    dim, silent = utterances[0].features.shape[1], silent_pdfs(model.acoustic, model.lexicon)
    columns = options.columns or (model.front_end.cepstra if model.front_end else dim)
    require(columns <= dim, f"LDA cannot splice {columns} columns of features that have {dim}.")
    first, reach = hosts.from_first(lambda: utterances[0].features[:3000]), options.splice
    centre = np.tile(first[:, :columns].mean(0), 2 * reach + 1)  # near enough to keep float32's digits
    centring = Affine(jnp.eye(len(centre), dtype=float), jnp.asarray(-centre, float))
    centred = (own.through(centring, reach, columns).features for own in utterances)
    items = zip((own.without(silent) for own in found), centred, strict=True)
    one = jax.jit(functools.partial(lda_statistics, count=len(silent)))
    statistics = over_hosts(summed(map_batches(lambda block: one(block[2], *block[:2]), blocks(items), None)))
    require(statistics, NOTHING_ALIGNED)
    affine = estimate_lda(statistics, options.dimensions).after(centring)
    log.info("LDA keeps %d of %d dimensions.", *affine.matrix.shape)
    return Projection(affine, options.splice, columns, dim)


def refitted(
    update: Update,
    model: AcousticModel,
    found: Sequence[Supervision],
    judged: Sequence[Utterance],
    utterances: Sequence[Utterance],
) -> AcousticModel:
    """The Gaussians share the frames of `judged`, and are fitted to the same frames of `utterances`."""
    items = zip(found, (u.features for u in judged), (u.features for u in utterances), strict=True)
    moments = over_hosts(gather(gaussian_moments, model.mixtures, Judge.of(model.mixtures), items))
    require(moments, NOTHING_ALIGNED)
    return update(model, Statistics.of_gaussians(model, moments))[0]


def with_first_pass(
    model: Recognizer, plain: Sequence[Utterance], heard: Sequence[Utterance], lookahead: int
) -> Recognizer:
    """A SAT model with its own Gaussians fitted to the features before fMLLR, for the first pass."""
    acoustic, found = model.acoustic, from_transcripts(model.acoustic, model.lexicon, heard, lookahead)
    first = refitted(MAP(acoustic.mixtures, 3.0, 30.0), acoustic, found, heard, plain)
    sat = SpeakerAdaptive(first.mixtures, acoustic.mixtures)
    return dataclasses.replace(model, transforms=dataclasses.replace(model.transforms, sat=sat))
