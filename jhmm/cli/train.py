"""`jhmm train`."""

from pathlib import Path
from typing import Literal

from jhmm.cli.inputs import open_language_model, open_lookahead, open_model, start_jax
from jhmm.cli.settings import CriterionName, Settings
from jhmm.data.corpus import read_corpus, read_genders
from jhmm.errors import require
from jhmm.formats.ctm import read_ctm
from jhmm.formats.lexicon import read_pronunciations
from jhmm.formats.phone_map import read_phone_map


def train(
    corpus: Path,
    /,
    *,
    out: Path,
    lexicon: Path | None = None,
    units: Literal["phones", "words", "graphemes"] | None = None,
    gaussians: float | None = None,
    states: int | None = None,
    silence_states: int | None = None,
    silence_gaussians: int | None = None,
    word_models: Literal["duration", "gender", "both"] | None = None,
    context: Literal["mono"] = "mono",
    topology: Literal["hmm", "smg", "skip", "ergodic"] | None = None,
    init: Path | None = None,
    criterion: CriterionName = "ml",
    denominator: Literal["graph"] | None = None,
    competitors: Literal["words", "units"] | None = None,
    segmentation: Path | None = None,
    iterations: int | None = None,
    lookahead: int | None = None,
    dev: Path | None = None,
    lm: Path | None = None,
    phone_map: Path | None = None,
    seed: int = 0,
    overwrite: bool = False,
    settings: Settings = Settings(),  # noqa: B008 (it is frozen)
) -> None:
    """Train a model on recordings and their transcripts.

    Parameters
    ----------
    corpus
        A Kaldi data directory, a Sphinx .fileids file, or a folder of audio with .lab or .txt files.
    out
        The directory to save the model in.
    lexicon
        Pronunciations: a word and its phones on each line.
    units
        By default phones if there is a lexicon, words if they are said often, and otherwise graphemes.
    gaussians
        For each state, on average. By default it follows the amount of data.
    states
        For each unit. By default 3, or 8 for words.
    silence_states
        By default 5.
    silence_gaussians
        In each state of silence, in place of its share by occupancy.
    word_models
        Several models for each whole word: short and long, by the genders in spk2gender, or both.
    context
        Units do not depend on their neighbours.
    topology
        Left to right (hmm, the default), learnt graphs (smg, also with --init), with skips, or ergodic.
    init
        The model to go on from. Without it, ML training from a flat start comes first.
    criterion
        What to maximise.
    denominator
        Competing paths come from an exact graph.
    competitors
        What competing sentences are made of. By default words, if they are few.
    segmentation
        For mce-segment, a CTM file of units. By default the starting model aligns them.
    iterations
        Passes over the data with that criterion.
    lookahead
        In recordings over 30 seconds, the frames that the window sees past those it counts. By default 256.
    dev
        The corpus to tune on. By default a tenth of the training speakers is held out.
    lm
        An ARPA unigram or bigram to tune with and keep, in place of a bigram of the transcripts.
    phone_map
        Rename the phones by a file's second column. Built in: timit (to 48) and broad.
    seed
        For mixture splitting and the order of batches.
    overwrite
        Replace a model that is already in --out.
    """
    from jhmm.training.fit import fit_corpus
    from jhmm.training.recipe import Recipe
    from jhmm.training.storage import check_destination, save

    recipe = Recipe(
        *settings.build(criterion),
        iterations,
        gaussians,
        states,
        topology,
        seed,
        competitors,
        lookahead=open_lookahead(lookahead),
        word_models=word_models,
        silence_states=silence_states,
        silence_gaussians=silence_gaussians,
    )
    require(
        not denominator or recipe.criterion.rivals_needed == "sentences",
        f"--denominator does not apply to --criterion {criterion}. Leave it out.",
    )
    require(
        not (lexicon and units in ("words", "graphemes")), f"--units {units} uses no lexicon. Leave one out."
    )
    require(lexicon or init or units != "phones", "--units phones needs --lexicon.")
    check_destination(out, overwrite=overwrite)
    start_jax()
    start = open_model(init) if init else None
    if start:
        require(units in (None, start.units), f"The units of {init} are {start.units}. Leave --units out.")
    model = fit_corpus(
        recipe,
        read_corpus(corpus),
        init=start,
        units=units,
        lexicon=read_pronunciations(lexicon) if lexicon else None,
        language_model=open_language_model(lm),
        dev=read_corpus(dev) if dev else None,
        segmentation=read_ctm(segmentation) if segmentation else None,
        phone_map=read_phone_map(phone_map).training if phone_map else None,
        genders=read_genders(corpus) if recipe.by_gender else None,
    )
    save(model, out, overwrite=overwrite)
    print(f"Saved {out}: {model.acoustic.mixtures.num_gaussians} Gaussians.")
