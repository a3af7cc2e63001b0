"""What to train: the options, checked before any work starts. Importing this does not import JAX."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from jhmm.errors import require, require_between
from jhmm.features.front_end import Normalise
from jhmm.training.options import Topic, check_options, documented, option, whole

if TYPE_CHECKING:
    import optax

    from jhmm.adaptation.lda import LDA
    from jhmm.adaptation.transforms import Transforms
    from jhmm.criteria.criterion import Criterion
    from jhmm.training.passes.competitors import Competition
    from jhmm.training.passes.rules import Rule
    from jhmm.training.start.model import States, Topologies

Context = Literal["mono", "triphone", "quinphone"]
Keep = Literal["best", "last"]
Passes = Literal["aligned", "search"]
Units = Literal["phones", "words", "graphemes"]
WordModels = Literal["duration", "gender", "both"]
Competitors = Literal["words", "units"]
Denominator = Literal["graph", "lattice"]
TrainingLM = Literal["unigram", "bigram"]
FOR_RECORDINGS = (
    "units",
    "refit",
    "vtln",
    "sample_rate",
    "normalise",
    "normalise_variance",
    "deltas",
)  # Arrays take none of these.
MOST_COMPONENTS = 100_000  # Gaussians in a state
LEAST_FLOOR = 1e-6  # Below it, float32 keeps too few of a variance's digits.
MOST_ITERATIONS = 100_000
MOST_SILENCE_STATES = 500  # Each leads to every other, in every pause of every graph.


def _check_gaussians(name: str, value: float) -> None:
    require(value >= 1, f"{name} is the number for each state, and must be at least 1, not {value}.")
    require_between(name, value, 1, MOST_COMPONENTS)


def _check_states(name: str, value: Any) -> None:
    from jhmm.model.topology import MOST_STATES

    whole(1, MOST_STATES)(name, value)


def _check_sample_rate(name: str, value: int) -> None:
    from jhmm.audio.samples import RATES

    whole(RATES[0], RATES[-1])(f"{name}, in Hz,", value)


def _check_topology(_: str, value: Any) -> None:
    from jhmm.training.start.model import PRESETS

    require(
        not isinstance(value, str) or value in PRESETS,
        f"There is no topology {value!r}. Choose from {', '.join(PRESETS)}.",
    )


def _check_questions(name: str, value: Any) -> None:
    require(
        value and not any(isinstance(question, str) for question in value),
        f"{name} must be a list of lists of units, such as [['M', 'N'], ['S', 'Z']].",
    )


def _check_sharing(_: str, value: Any) -> None:
    from jhmm.updates.splitting import check_sharing

    check_sharing(value)


def _check_lookahead(_: str, value: int) -> None:
    from jhmm.inference.long_recordings import check_lookahead

    check_lookahead(value)


@documented
@dataclasses.dataclass(frozen=True)
class Recipe:
    """What to train. None means a choice that suits the criterion and the amount of data.

    `Recipe(context="triphone", lda_mllt=True, sat=True)` is the usual one for speech, and `Recipe.best()`
    follows that with discriminative training.
    """

    criterion: "Criterion" = option(None, None, "What to maximise: `ML()` by default.")
    update: "Rule | optax.GradientTransformation | None" = option(
        None,
        None,
        "`EM`, `EBW`, `ConditionalGradient`, `Descent` or any optax optimiser. "
        "By default, the one that suits the criterion, or Adam for an emission module.",
    )
    _: dataclasses.KW_ONLY
    units: Units | None = option(
        None,
        Units,
        "By default phones if there is a lexicon, words if they are said often, and otherwise graphemes.",
        topic=Topic.WORDS,
    )
    context: Context | None = option(
        None,
        Context,
        "The neighbours that a unit depends on, across words too. By default none, or the initial model's.",
        topic=Topic.SIZE,
    )
    lda_mllt: "bool | LDA" = option(
        False, bool, "Splice the frames, and learn LDA and MLLT, in place of deltas.", topic=Topic.FEATURES
    )
    sat: bool = option(
        False,
        bool,
        "Train on features that fMLLR adapts to each speaker. Decoding then takes two passes.",
        topic=Topic.FEATURES,
    )
    gaussians: float | None = option(
        None,
        float,
        "For each state, on average. By default it follows the amount of data.",
        _check_gaussians,
        topic=Topic.SIZE,
    )
    iterations: int | None = option(
        None, int, "Passes over the data with the criterion.", whole(1, MOST_ITERATIONS), topic=Topic.PASSES
    )
    keep: Keep = option(
        "best",
        Keep,
        "Which of those iterations: the best on development data, or the last.",
        topic=Topic.PASSES,
    )
    refit: bool = option(
        True,
        bool,
        "If speakers are held out for tuning, add them to the model at the end.",
        topic=Topic.PASSES,
    )
    passes: Passes | None = option(
        None,
        Passes,
        "While mixtures grow, ML passes keep an alignment and renew it now and then, or each one searches "
        "by Baum-Welch. By default a large corpus is aligned.",
        topic=Topic.PASSES,
    )
    states: "States | None" = option(
        None,
        int,
        "For each unit: by default 3, or 8 for words. Python also takes a mapping.",
        _check_states,
        topic=Topic.SIZE,
    )
    topology: "Topologies | None" = option(
        None,
        Literal["hmm", "smg", "skip", "ergodic"],
        "Left to right (hmm, the default), with skips, ergodic, or learnt graphs (smg, also from an initial "
        "model). Python also takes a Topology, or a mapping from units to them.",
        _check_topology,
        topic=Topic.SIZE,
    )
    variance_floor: float | None = option(
        None,
        float,
        "No variance falls below this fraction of its feature's variance in all the data. By default 0.01.",
        lambda name, value: require_between(name, value, LEAST_FLOOR, 1),
        topic=Topic.SIZE,
    )
    silence_states: int | None = option(
        None, int, "By default 5.", whole(1, MOST_SILENCE_STATES), topic=Topic.SIZE
    )
    silence_gaussians: int | None = option(
        None,
        int,
        "In each state of silence, in place of its share by occupancy.",
        whole(1, MOST_COMPONENTS),
        topic=Topic.SIZE,
    )
    word_models: WordModels | None = option(
        None,
        WordModels,
        "Several models for each whole word: short and long, by gender, or both.",
        topic=Topic.SIZE,
    )
    tied_states: int | None = option(
        None,
        int,
        "With a context, the states in all. By default it follows the amount of data.",
        whole(1),
        topic=Topic.SIZE,
    )
    questions: Sequence[Sequence[str]] | None = option(
        None,
        Path,
        "With a context, sets of units for the trees to ask about: in a file, one on each line. "
        "By default the units are clustered.",
        _check_questions,
        topic=Topic.SIZE,
    )
    sharing: float | Literal["log"] = option(
        0.25,
        Literal["log"] | float,
        "Gaussians are shared among states by this power of their counts, or by their log.",
        _check_sharing,
        topic=Topic.SIZE,
    )
    pronunciation_probabilities: bool | None = option(
        None, bool, "Learn them from alignments. On by default with a context.", topic=Topic.WORDS
    )
    splice: int | None = option(
        None, int, "With LDA, the frames on each side. By default 4.", topic=Topic.FEATURES
    )
    lda_dimensions: int | None = option(
        None, int, "With LDA, how many to keep. By default 40.", topic=Topic.FEATURES
    )
    vtln: bool = option(
        False, bool, "Warp each speaker's frequencies by the likeliest factor.", topic=Topic.FEATURES
    )
    sample_rate: int | None = option(
        None,
        int,
        "The model's, in Hz. Other audio is resampled to it. By default the corpus's commonest.",
        _check_sample_rate,
        topic=Topic.FEATURES,
    )
    normalise: Normalise | None = option(
        None, Normalise, "What shares a cepstral mean. By default each speaker.", topic=Topic.FEATURES
    )
    normalise_variance: bool = option(
        False, bool, "Divide by the standard deviation too.", topic=Topic.FEATURES
    )
    deltas: bool | None = option(
        None,
        bool,
        "Append first and second differences. On by default, unless feature files seem to have them.",
        topic=Topic.FEATURES,
    )
    competitors: Competitors | None = option(
        None,
        Competitors,
        "What competing sentences are made of. By default words, if they are few.",
        topic=Topic.DISCRIMINATIVE,
    )
    denominator: Denominator | None = option(
        None,
        Denominator,
        "Where competing paths come from. By default lattices, if the model has contexts and many words.",
        topic=Topic.DISCRIMINATIVE,
    )
    lattices: Path | None = option(
        None,
        Path,
        "A folder of lattices to train on. The starting model makes and adds those that it lacks.",
        topic=Topic.DISCRIMINATIVE,
    )
    training_lm: TrainingLM | None = option(
        None,
        TrainingLM,
        "The language model of the competing paths. By default a unigram of words, or a bigram of units.",
        topic=Topic.DISCRIMINATIVE,
    )
    lookahead: int = option(
        256,
        int,
        "In recordings of over 3,000 frames, the frames that the window sees past those it counts.",
        _check_lookahead,
        topic=Topic.PASSES,
    )
    seed: int = option(
        0, int, "For mixture splitting and the order of batches.", whole(0), topic=Topic.PASSES
    )

    def __post_init__(self) -> None:
        from jhmm.criteria.criterion import Criterion
        from jhmm.criteria.ml import ML
        from jhmm.model.topology import Topology
        from jhmm.training.methods import resolve_update
        from jhmm.training.passes.competitors import denominator_for

        object.__setattr__(self, "criterion", ML() if self.criterion is None else self.criterion)
        object.__setattr__(self, "denominator", denominator_for(self.denominator, self.lattices))
        object.__setattr__(self, "lattices", self.lattices and Path(self.lattices))
        require(
            isinstance(self.criterion, Criterion),
            f"The criterion must be an object such as jhmm.MMI(), not {self.criterion!r}.",
        )
        check_options(self)
        resolve_update(self.criterion, self.update)
        self.competition.check(self.criterion)
        require(
            self.lda or self.splice is self.lda_dimensions is None,
            "--splice and --lda-dimensions go with --lda-mllt.",
        )
        require(
            self.ties or self.tied_states is self.questions is None,
            "Tied states and questions need a context. Ask for triphones or quinphones.",
        )
        require(
            not (self.ties and self.markov_graphs), "Stochastic Markov graphs take no context. Leave one out."
        )
        require(
            not self.word_models or isinstance(self.topology, str | None),
            "Word models have their own states. Name a topology, or leave it out.",
        )
        require(
            self.passes != "aligned" or (not self.word_models and type(self.plain_ml.criterion) is ML),
            "Aligned passes take neither word models nor a likelihood of your own. Leave passes out.",
        )
        require(
            self.states is None or not isinstance(self.topology, Topology),
            "A Topology has its own number of states. Leave states out.",
        )

    @classmethod
    def best(
        cls,
        criterion: "Criterion | None" = None,
        update: "Rule | optax.GradientTransformation | None" = None,
        **options: Any,
    ) -> "Recipe":
        """The recipe that makes the fewest word errors on LibriSpeech, as `jhmm train --recipe best` runs it.

        It trains triphones with LDA, MLLT and SAT, and then goes on by boosted MMI. A later release may find
        a better one.

        Args:
            criterion: in place of `BoostedMMI()`.
            update: as in `Recipe`.
            **options: any other fields, which replace the recipe's own.

        Returns:
            The recipe, for `train` or `plan`.

        Raises:
            JhmmError: as `Recipe` does.
        """
        from jhmm.criteria.boosted_mmi import BoostedMMI

        usual: dict[str, Any] = {"context": "triphone", "lda_mllt": True, "sat": True}
        return cls(criterion or BoostedMMI(), update, **usual | options)

    @property
    def lda(self) -> "LDA | None":
        from jhmm.adaptation.lda import LDA

        if not self.lda_mllt:
            return None
        given: Any = {"splice": self.splice, "dimensions": self.lda_dimensions}
        usual = self.lda_mllt if isinstance(self.lda_mllt, LDA) else LDA()
        return dataclasses.replace(
            usual, **{name: value for name, value in given.items() if value is not None}
        )

    @property
    def criterion_name(self) -> str:
        return type(self.criterion).__name__

    @property
    def rule(self) -> "Rule":
        from jhmm.training.methods import resolve_update

        return resolve_update(self.criterion, self.update)

    @property
    def markov_graphs(self) -> bool:
        return isinstance(self.topology, str) and self.topology == "smg"

    @property
    def competition(self) -> "Competition":
        from jhmm.training.passes.competitors import Competition

        return Competition(self.competitors, self.denominator, self.training_lm, self.lattices)

    @property
    def plain_ml(self) -> "Recipe":
        """For the stages before a criterion that cannot grow a model."""
        unset: Any = dict.fromkeys(
            ("criterion", "update", "iterations", "competitors", "denominator", "training_lm", "lattices")
        )
        return self if self.can_grow else dataclasses.replace(self, **unset)

    @property
    def ties(self) -> bool:
        return self.context not in (None, "mono")

    @property
    def adapts_mixtures(self) -> bool:
        """Whether tied states inherit their monophones' mixtures, and do not grow their own."""
        return self.gaussians is self.silence_gaussians is None

    @property
    def learns_pronunciations(self) -> bool:
        return self.ties if self.pronunciation_probabilities is None else self.pronunciation_probabilities

    @property
    def by_gender(self) -> bool:
        return self.word_models in ("gender", "both")

    @property
    def can_grow(self) -> bool:
        from jhmm.updates.update import Update

        return not self.criterion.discriminative and isinstance(self.rule, Update)

    def adds_to(self, transforms: "Transforms") -> bool:
        """Whether it asks for a transform that a model lacks."""
        if self.lda and (projection := transforms.projection):
            require(
                self.lda == type(self.lda)()
                or (self.lda.splice, self.lda.dimensions)
                == (projection.splice, len(projection.affine.offset)),
                "The initial model has another LDA. Leave its options out, or start from an earlier model.",
            )
        asked = (self.vtln, transforms.warping), (self.lda, transforms.projection), (self.sat, transforms.sat)
        return any(wanted and not present for wanted, present in asked)

    def check_continues(self) -> None:
        """Refuse the settings that only a new model can take."""
        require(
            self.states is self.silence_states is self.word_models is None
            and (self.topology is None or self.markov_graphs),
            "The initial model fixes the states, the topology and the word models. Leave those out, or init.",
        )
        require(
            self.variance_floor is None, "The initial model has its variance floor. Leave that out, or init."
        )
        require(
            self.gaussians is self.silence_gaussians is None
            or self.can_grow
            or self.ties
            or self.lda
            or self.sat
            or self.vtln,
            "Only ML training by EM adds Gaussians. Leave gaussians out, or grow the model first.",
        )
