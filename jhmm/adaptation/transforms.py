"""What a model does to its features before it scores them."""

import equinox as eqx

from jhmm.adaptation.lda import Projection
from jhmm.adaptation.vtln import Warping
from jhmm.model.mixtures import Mixtures


class SpeakerAdaptive(eqx.Module):
    """The same Gaussians, as ML left them, for the features before fMLLR and after it.

    Discriminative training changes neither, so it changes no speaker's transforms.
    """

    unadapted: Mixtures
    adapted: Mixtures


class Transforms(eqx.Module):
    """In the order in which they apply."""

    warping: Warping | None = None
    projection: Projection | None = None
    sat: SpeakerAdaptive | None = None

    @property
    def names(self) -> list[str]:
        parts = {"vtln": self.warping, "lda-mllt": self.projection, "sat": self.sat}
        return [name for name, part in parts.items() if part is not None]
