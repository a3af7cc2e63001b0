"""The options of `jhmm train` that set up a criterion and its update."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from jhmm.errors import require, require_positive

if TYPE_CHECKING:
    from jhmm.criteria.criterion import Criterion

CriterionName = Literal["ml", "mmi", "bmmi", "mpe", "smbr", "mars", "mce", "mce-segment", "mcmi", "mde"]


@Parameter(name="*", group="Criterion and update")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Each option is a field of a criterion or of an update, and is refused by those that lack it.

    Parameters
    ----------
    published
        Start from the form that the criterion's paper gives, not from jhmm's defaults.
    paths
        ML and MARS: all of the transcript's paths (Baum-Welch), or the best one (Viterbi).
    beam
        ML, on a CPU: leave out paths that fall so many nats behind the best: 100, or inf to keep all.
    acoustic_scale
        MMI, bMMI, MPE, sMBR, MDE, published MCMI: the weight of log-likelihoods against path probabilities.
    temperature
        MMI, bMMI, MPE, sMBR: divides each path's whole score, so that more paths compete.
    scaling
        MMI: scale the acoustics down (the default), or the language model up.
    cancel
        MMI: cancel what numerator and denominator share on each frame. On by default.
    boost
        bMMI: what a competing path gains for each frame in a wrong phone.
    insertion_cost
        MPE: what a path pays for each phone that it has more than the reference.
    match
        sMBR: a frame is right in the aligned state (the default), or in any state of its unit.
    ratio
        MARS: each state's rejected count over its accepted one.
    rejection
        MARS: which states reject a frame: each by its share, those that score it better, or all.
    gamma
        MCE: the slope of the sigmoid loss.
    eta
        mce-segment: how sharp the soft maximum of the competitors is.
    lm_weight
        mce: the weight of the language model in the forced and the free path.
    relative
        MCMI and MDE: measure each score against the others on its frame. On by default.
    margin
        MDE: standard deviations by which correct and wrong scores are drawn apart.
    components
        MCMI: Gaussians in the model of correct scores, and in that of wrong ones.
    parameters
        What to train, joined by commas: means, variances, mixture_weights and transitions.
        By gradient also state_weights, transition_weight and dimension_weights.
    damping
        EBW: E, the least D as a multiple of a Gaussian's denominator count.
    smoothing
        EBW: I-smoothing of means and variances, in frames.
    weight_smoothing
        EBW: I-smoothing of mixture weights, in frames.
    least_variance
        EBW: the least share of itself to which a variance may fall in one iteration.
    pooling
        EBW: the distance within which the Gaussians of a unit share their statistics, or 0 for none.
    folds
        EBW on lattices: score each of so many groups of speakers with Gaussians that have not heard it.
    bound
        Conditional gradient: the largest dimension weight. The least is its inverse.
    longest_step
        Conditional gradient: the share of the way that Armijo's rule tries first.
    reestimate
        Conditional gradient: follow each step with an ML update of means and mixture weights.
    optimiser
        Train by gradient with this optimiser. gpd is the MCE paper's.
    learning_rate
        The optimiser's step size.
    batches_per_step
        Batches of up to 16 utterances in each gradient step, or 0 for the whole corpus.
    sequential
        Train the parameters by gradient one group after another, in the order given.
    """

    published: bool = False
    paths: Literal["all", "best"] | None = None
    beam: float | None = None
    acoustic_scale: float | None = None
    temperature: float | None = None
    scaling: Literal["acoustic", "language"] | None = None
    cancel: Annotated[bool | None, Parameter(negative="--no-cancel")] = None
    boost: float | None = None
    insertion_cost: float | None = None
    match: Literal["states", "units"] | None = None
    ratio: float | None = None
    rejection: Literal["soft", "better", "all"] | None = None
    gamma: float | None = None
    eta: float | None = None
    lm_weight: float | None = None
    relative: Annotated[bool | None, Parameter(negative="--no-relative")] = None
    components: int | None = None
    margin: float | None = None
    parameters: str | None = None
    damping: float | None = None
    smoothing: float | None = None
    weight_smoothing: float | None = None
    least_variance: float | None = None
    pooling: float | None = None
    folds: int | None = None
    bound: float | None = None
    longest_step: float | None = None
    reestimate: Annotated[bool | None, Parameter(negative="--no-reestimate")] = None
    optimiser: Literal["adam", "sgd", "gpd"] | None = None
    learning_rate: float | None = None
    batches_per_step: int | None = None
    sequential: bool | None = None

    def build(self, name: CriterionName) -> "tuple[Criterion, Any]":
        """The criterion and its update."""
        from jhmm.training.methods import DEFAULTS, as_published

        given = {key: value for key, value in dataclasses.asdict(self).items() if value is not None}
        if self.parameters is not None:
            given["parameters"] = tuple(part.strip() for part in self.parameters.replace("-", "_").split(","))

        def with_options(record: Any) -> Any:
            names = [field.name for field in dataclasses.fields(record) if field.name in given]
            return dataclasses.replace(record, **{name: given.pop(name) for name in names})

        require(
            not self.published or name not in ("ml", "bmmi", "mpe", "smbr"),
            f"--published does not apply to --criterion {name}. Leave it out.",
        )
        criterion, update = as_published(name) if given.pop("published") else DEFAULTS[name]
        criterion = with_options(criterion)
        update = with_options(self._with_optimiser(name, update, given))
        unused = ", ".join("--" + key.replace("_", "-") for key in given)
        how = f"--optimiser {self.optimiser}" if self.optimiser else f"its {type(update).__name__} update"
        require(not given, f"{unused} does not apply to --criterion {name} with {how}. Leave it out.")
        return criterion, update

    def _with_optimiser(self, name: str, update: Any, given: dict[str, Any]) -> Any:
        """The update with the optimiser that the options ask for. They are taken out of `given`."""
        import optax

        from jhmm.training.methods import GPD_RATE, LEARNING_RATE
        from jhmm.updates.gpd import GPD_PARAMETERS, gpd
        from jhmm.updates.gradient import Descent

        descends = isinstance(update, Descent)
        if not (self.optimiser or descends):
            return update
        kind = given.pop("optimiser", "gpd" if self.published and descends else "adam")
        if kind == "gpd":
            require(
                name.startswith("mce"), f"--optimiser gpd does not apply to --criterion {name}. Use adam."
            )
            others = sorted(set(given.get("parameters", ())).difference(GPD_PARAMETERS))
            require(not others, f"--optimiser gpd has no step for {', '.join(others)}. Use adam.")
        if not (self.optimiser or "learning_rate" in given):
            return update
        usual = {"adam": LEARNING_RATE, "gpd": GPD_RATE if self.published else 1.0, "sgd": 1.0}
        rate = given.pop("learning_rate", usual[kind])
        require_positive("--learning-rate", rate)
        optimiser = {"adam": optax.adam, "sgd": optax.sgd, "gpd": gpd}[kind](rate)
        if descends:
            return dataclasses.replace(update, optimiser=optimiser)
        return Descent(optimiser, getattr(update, "parameters", ("dimension_weights",)) or Descent.parameters)
