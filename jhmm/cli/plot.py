"""`jhmm plot`."""

from pathlib import Path

from jhmm.cli.inputs import check_output, open_model
from jhmm.errors import require

SUFFIXES = (".png", ".pdf", ".svg")


def plot(
    model: Path, /, *, out: Path, unit: str | None = None, weights: bool = False, scores: Path | None = None
) -> None:
    """Draw how training went, or what a model has learnt.

    Parameters
    ----------
    model
        A directory that train wrote.
    out
        The .png, .pdf or .svg file to write.
    unit
        Draw this unit's states and transitions.
    weights
        Draw the dimension weights that MCMI or MDE learnt.
    scores
        Draw the scores of correct and wrong states on this corpus.
    """
    require(bool(unit) + weights + bool(scores) <= 1, "Give only one of --unit, --weights and --scores.")
    require(out.suffix.lower() in SUFFIXES, f"--out must end in {', '.join(SUFFIXES)}.")
    check_output(out)

    from jhmm import plots
    from jhmm.formats.text import replacing
    from jhmm.search.corpus_arrays import load_corpus

    recognizer = open_model(model)
    if unit:
        figure = plots.plot_unit(recognizer, unit)
    elif weights:
        figure = plots.plot_dimension_weights(recognizer)
    elif scores:
        corpus = load_corpus(scores, recognizer)
        require(any(corpus.transcripts), f"{scores} has no transcripts, so no state is known to be correct.")
        figure = plots.plot_scores(recognizer, corpus.features, corpus.transcripts)
    else:
        figure = plots.plot_training(recognizer)
    with replacing(out) as temporary:
        figure.savefig(temporary, dpi=120, format=out.suffix[1:].lower())
