"""The options of `jhmm train` that set up a criterion and its update."""

import dataclasses
import math
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from jhmm.errors import require

if TYPE_CHECKING:
    from jhmm.criteria.criterion import Criterion

CriterionName = Literal["ml", "mmi"]


@Parameter(name="*", group="Criterion and update")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Each option is a field of a criterion or of an update, and is refused by those that lack it.

    Parameters
    ----------
    paths
        ML: all paths (Baum-Welch, the default) or the best one (Viterbi).
    acoustic_scale
        MMI: the weight of the HMM against the language model. 0.1 by default.
    scaling
        MMI: scale the acoustics down (the default), or the language model up.
    cancel
        MMI: cancel what numerator and denominator share on each frame. On by default.
    damping
        EBW: E, the least D as a multiple of a Gaussian's denominator count. 2 by default.
    smoothing
        EBW: I-smoothing of means and variances, in frames.
    weight_smoothing
        EBW: I-smoothing of mixture weights, in frames. 10 by default.
    optimiser
        Train by gradient with this optimiser, in place of the criterion's own update.
    learning_rate
        The optimiser's step size. Means move in standard deviations.
    """

    paths: Literal["all", "best"] | None = None
    acoustic_scale: float | None = None
    scaling: Literal["acoustic", "language"] | None = None
    cancel: Annotated[bool | None, Parameter(negative="--no-cancel")] = None
    damping: float | None = None
    smoothing: float | None = None
    weight_smoothing: float | None = None
    optimiser: Literal["adam", "sgd"] | None = None
    learning_rate: float | None = None

    def build(self, name: CriterionName) -> "tuple[Criterion, Any]":
        """The criterion and its update."""
        import optax

        from jhmm.criteria.ml import ML
        from jhmm.criteria.mmi import MMI
        from jhmm.training.recipe import default_update

        given = {key: value for key, value in dataclasses.asdict(self).items() if value is not None}

        def taken_by(kind: Any) -> dict[str, Any]:
            return {
                field.name: given.pop(field.name) for field in dataclasses.fields(kind) if field.name in given
            }

        kind = {"ml": ML, "mmi": MMI}[name]
        criterion = kind(**taken_by(kind))
        if optimiser := given.pop("optimiser", None):
            rate = given.pop("learning_rate", {"adam": 0.003, "sgd": 1.0}[optimiser])
            require(0 < rate < math.inf, f"--learning-rate must be positive, not {rate}.")
            update = getattr(optax, optimiser)(rate)
        else:
            update = default_update(criterion)
            update = dataclasses.replace(update, **taken_by(update))
        unused = ", ".join("--" + key.replace("_", "-") for key in given)
        how = f"--optimiser {optimiser}" if optimiser else f"its {type(update).__name__} update"
        require(not given, f"{unused} does not apply to --criterion {name} with {how}. Leave it out.")
        return criterion, update
