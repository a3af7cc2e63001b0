"""Each criterion's name, its default update, and the form that its paper gives it."""

import dataclasses
from typing import Any, NamedTuple

import optax

from jhmm.criteria.boosted_mmi import BoostedMMI
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.mars import MARS
from jhmm.criteria.mce import MCE
from jhmm.criteria.mce_segment import SegmentMCE
from jhmm.criteria.mcmi import MCMI
from jhmm.criteria.mde import MDE
from jhmm.criteria.ml import ML
from jhmm.criteria.mmi import MMI
from jhmm.criteria.mpe import MPE
from jhmm.criteria.settings import Unset
from jhmm.criteria.smbr import SMBR
from jhmm.errors import require, require_choice
from jhmm.training.passes.rules import Rule
from jhmm.updates.conditional_gradient import ConditionalGradient
from jhmm.updates.ebw import EBW
from jhmm.updates.em import EM
from jhmm.updates.gpd import GPD_PARAMETERS, gpd
from jhmm.updates.gradient import Descent
from jhmm.updates.update import MIXTURES, Update

LEARNING_RATE = 0.008
GPD_RATE = 30.0  # for steps on the whole corpus. At 100 they oscillate on LibriSpeech.


class Method(NamedTuple):
    criterion: Criterion
    update: Rule


_WEIGHTED = ("dimension_weights", *MIXTURES)
DEFAULTS = {
    "ml": Method(ML(), EM()),
    "mmi": Method(MMI(), EBW()),
    "bmmi": Method(BoostedMMI(), EBW()),
    "mpe": Method(MPE(), EBW(Unset(1), Unset(15), parameters=("means", "variances"))),
    "smbr": Method(SMBR(), EBW(Unset(1), Unset(100), parameters=("means", "variances"))),
    "mars": Method(MARS(), Descent(optax.adam(LEARNING_RATE), MIXTURES)),
    "mce": Method(MCE(), Descent(optax.adam(0.002), GPD_PARAMETERS)),
    "mce-segment": Method(SegmentMCE(), Descent(optax.adam(LEARNING_RATE), GPD_PARAMETERS)),
    "mcmi": Method(MCMI(), Descent(optax.adam(LEARNING_RATE), _WEIGHTED)),
    "mde": Method(MDE(), Descent(optax.adam(2 * LEARNING_RATE), _WEIGHTED)),
}
# On word lattices, tied states have few frames each and make few errors on them. So each speaker is scored by
# Gaussians that have not heard them, and neighbouring Gaussians pool what they learn. These settings were
# chosen on LibriSpeech's development data. MPE counts phones and sMBR frames, hence their smoothing.
_EBW_ON_LATTICES: dict[str, float] = {"damping": 0.5, "pooling": 0.15, "folds": 32}
_ON_LATTICES: dict[type, dict[str, float]] = {
    MMI: {"smoothing": 50.0},
    BoostedMMI: {"boost": 0.05, "smoothing": 50.0},
    MPE: {"acoustic_scale": 0.05, "smoothing": 100.0},
    SMBR: {"acoustic_scale": 0.05, "smoothing": 800.0},
}
LATTICE_ITERATIONS = 2  # with those. A third overfits.
_GPD = Descent(gpd(GPD_RATE), GPD_PARAMETERS, batches_per_step=0)
_PUBLISHED = {
    "mmi": Method(
        MMI(0.1, cancel=False, temperature=1.0), EBW(1, 0, 0, parameters=MIXTURES, pooling=0, folds=1)
    ),
    "mars": Method(MARS("better"), EBW(0, 0, 0, "difference", MIXTURES, least_variance=Unset(0.5))),
    "mce": Method(MCE(gamma=1.0, lm_weight=0.0), _GPD),
    "mce-segment": Method(SegmentMCE(eta=1.0, gamma=0.1), _GPD),
    "mcmi": Method(MCMI(relative=False, components=2), ConditionalGradient()),
    "mde": Method(MDE(relative=False, margin=0.0), ConditionalGradient()),
}


def as_published(name: str) -> Method:
    """Get a criterion and an update in the form that their paper gives, for `fit`.

    Args:
        name: "mmi", "mars", "mce", "mce-segment", "mcmi" or "mde".

    Returns:
        A pair of the `criterion` and the `update`.

    Raises:
        JhmmError: for any other name.
    """
    require_choice("The published method", name, *_PUBLISHED)
    return _PUBLISHED[name]


def resolve_update(criterion: Criterion, update: Rule | optax.GradientTransformation | None) -> Rule:
    """The rule to train with. A bare optimiser trains the parameters that are usual for the criterion."""
    usual = next((rule for known, rule in DEFAULTS.values() if isinstance(criterion, type(known))), None)
    usual = usual or (EBW() if criterion.discriminative else EM())
    if isinstance(update, optax.GradientTransformation):
        return dataclasses.replace(usual, optimiser=update) if isinstance(usual, Descent) else Descent(update)
    require(
        isinstance(update, Update | Descent | ConditionalGradient | None),
        f"The update must be an object such as jhmm.EBW() or optax.adam(0.01), not {update!r}.",
    )
    require(
        not (isinstance(update, EM) and criterion.discriminative),
        f"EM ignores what counts against a state, so it cannot train {type(criterion).__name__}. Use EBW.",
    )
    return update or usual


def for_lattices(method: Method) -> Method | None:
    """With the settings that were not given replaced by those for word lattices, if it has any such."""
    if type(method.criterion) not in _ON_LATTICES or type(method.update) is not EBW:
        return None
    settings = _EBW_ON_LATTICES | _ON_LATTICES[type(method.criterion)]

    def filled(record: Any) -> Any:
        unset = (name for name in settings if isinstance(getattr(record, name, None), Unset))
        return dataclasses.replace(record, **{name: settings[name] for name in unset})

    update = filled(method.update)
    if isinstance(method.update.smoothing, Unset) and update.parameters is None:
        update = dataclasses.replace(update, parameters=("means", "variances"))
    return Method(filled(method.criterion), update)
