"""The maximum-likelihood update."""

import dataclasses

import equinox as eqx

from jhmm.errors import require
from jhmm.model.acoustic import AcousticModel
from jhmm.updates.statistics import Statistics
from jhmm.updates.update import Update, UpdateInfo, refit_gaussians, refit_logits


class EM(Update):
    """Re-estimate means, variances, mixture weights and transitions.

    A Gaussian with fewer than `min_occupancy` frames keeps its mean and variance.
    """

    min_occupancy: float = 3.0

    def __check_init__(self) -> None:
        require(self.min_occupancy > 0, f"min_occupancy must be positive, not {self.min_occupancy}.")

    @eqx.filter_jit
    def __call__(self, model: AcousticModel, statistics: Statistics) -> tuple[AcousticModel, UpdateInfo]:
        old, moments = model.mixtures, statistics.support.about_means(model.mixtures)
        mixtures, info = refit_gaussians(old, moments, moments.occupancy >= self.min_occupancy)
        weights = refit_logits(old.weight_logits, moments.occupancy, old.pdf, old.num_pdfs)
        transitions = model.transitions
        logits = refit_logits(
            transitions.logits, statistics.transitions, transitions.row, transitions.num_rows
        )
        return dataclasses.replace(
            model,
            mixtures=dataclasses.replace(mixtures, weight_logits=weights),
            transitions=dataclasses.replace(transitions, logits=logits),
        ), info
