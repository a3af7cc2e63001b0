"""The look that jhmm's plots, its notebooks and its experiments share. No global setting is changed."""

import io
from typing import Any

from matplotlib.figure import Figure

MARKERS = "osD^vP"
DASHES = "-", "--", ":", "-."
_COLOURS = {
    "ML": "0.35",
    "SegmentML": "0.35",
    "MMI": "C0",
    "BoostedMMI": "C9",
    "MPE": "C4",
    "SMBR": "C6",
    "MARS": "C3",
    "MCE": "C2",
    "SegmentMCE": "olive",
    "MCMI": "C5",
    "MDE": "C1",
}


class Plot(Figure):
    """A figure that lays itself out, whose axes are open at the top and on the right."""

    def __init__(self, size: tuple[float, float] | None = None) -> None:
        super().__init__(size, layout="constrained")

    def add_subplot(self, *where: Any, **options: Any) -> Any:
        axes = super().add_subplot(*where, **options)
        axes.spines[["top", "right"]].set_visible(False)
        return axes

    def _repr_png_(self) -> bytes:
        """A notebook draws a plain figure only after pyplot has set it up."""
        self.savefig(file := io.BytesIO(), format="png", dpi=80)
        return file.getvalue()


def colour_of(criterion: str) -> str:
    """By the name of its class. A user's own criterion is black."""
    return _COLOURS.get(criterion, "k")
