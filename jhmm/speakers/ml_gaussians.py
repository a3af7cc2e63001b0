"""A SAT model's Gaussians without its discriminative training, from which speakers' transforms are estimated.

MLLR maximises likelihood. Estimated from discriminative Gaussians, it would undo part of what they learnt.
"""

import dataclasses

from jhmm.model.mixtures import Mixtures
from jhmm.recognizer import Recognizer

BY_LIKELIHOOD = "ML", "SegmentML"


def ml_gaussians(model: Recognizer) -> Mixtures:
    """The model's own, unless it has SAT and was last trained by another criterion."""
    sat, mixtures = model.transforms.sat, model.acoustic.mixtures
    if sat and model.log and model.log[-1].criterion not in BY_LIKELIHOOD and _alike(sat.adapted, mixtures):
        return sat.adapted
    return mixtures


def with_likelihood_change(before: Recognizer, after: Recognizer) -> Recognizer:
    """`after`, which ML training or adaptation made of `before`, with the same change in its ML Gaussians."""
    sat, old, new = after.transforms.sat, before.acoustic.mixtures, after.acoustic.mixtures
    if not (sat and after.acoustic.is_gaussian and _alike(sat.adapted, old) and _alike(old, new)):
        return after
    sat = dataclasses.replace(sat, adapted=sat.adapted.shifted(old, new))
    return dataclasses.replace(after, transforms=dataclasses.replace(after.transforms, sat=sat))


def _alike(first: Mixtures, second: Mixtures) -> bool:
    return first.pdf.tolist() == second.pdf.tolist()
