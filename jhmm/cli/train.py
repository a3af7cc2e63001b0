"""`jhmm train`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from jhmm.cli.hosts import Hosts
from jhmm.cli.inputs import (
    ReadingOptions,
    check_output,
    given,
    open_language_model,
    open_lexicon,
    open_lookahead,
    open_model,
    start_jax,
)
from jhmm.cli.settings import CriterionName, Settings
from jhmm.data.corpus import read_corpora, read_corpus, read_genders
from jhmm.data.entries import USUAL
from jhmm.errors import JhmmError, require
from jhmm.formats.lexicon import read_lexicon
from jhmm.formats.phone_map import read_phone_map
from jhmm.formats.questions import read_questions


def train(
    corpus: Path,
    /,
    *more: Path,
    out: Path,
    lexicon: Path | None = None,
    units: Literal["phones", "words", "graphemes"] | None = None,
    gaussians: float | None = None,
    states: int | None = None,
    silence_states: int | None = None,
    silence_gaussians: int | None = None,
    word_models: Literal["duration", "gender", "both"] | None = None,
    context: Literal["mono", "triphone", "quinphone"] | None = None,
    tied_states: int | None = None,
    questions: Path | None = None,
    sharing: Literal["log"] | float | None = None,
    pronunciation_probabilities: Annotated[
        bool | None, Parameter(negative="--no-pronunciation-probabilities")
    ] = None,
    lda_mllt: bool = False,
    splice: int | None = None,
    lda_dimensions: int | None = None,
    sat: bool = False,
    vtln: bool = False,
    normalise: Literal["utterance", "speaker", "corpus", "none"] | None = None,
    normalise_variance: bool = False,
    deltas: Annotated[bool | None, Parameter(negative="--no-deltas")] = None,
    topology: Literal["hmm", "smg", "skip", "ergodic"] | None = None,
    init: Path | None = None,
    criterion: CriterionName = "ml",
    denominator: Literal["graph", "lattice"] | None = None,
    lattices: Path | None = None,
    training_lm: Literal["unigram", "bigram"] | None = None,
    competitors: Literal["words", "units"] | None = None,
    segmentation: Path | None = None,
    iterations: int | None = None,
    keep: Literal["best", "last"] = "best",
    lookahead: int | None = None,
    weights: str | None = None,
    utterance_weights: Path | None = None,
    dev: Path | None = None,
    lm: Path | None = None,
    phone_map: Path | None = None,
    seed: int = 0,
    overwrite: bool = False,
    devices: int = 1,
    reading: ReadingOptions = USUAL,
    hosts: Hosts = Hosts(),  # noqa: B008 (it is frozen)
    settings: Settings = Settings(),  # noqa: B008 (it is frozen)
) -> None:
    """Train a model on recordings and their transcripts.

    Parameters
    ----------
    corpus
        A Kaldi data directory, a Sphinx .fileids file, or a folder of audio with .lab or .txt files.
    more
        More corpora to train on.
    out
        The directory for checkpoints and then the model. The same command again resumes from them.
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
        The neighbours that a unit depends on, across words too. By default none, or as in --init.
    tied_states
        With a context, the states in all. By default it follows the amount of data.
    questions
        With a context, a file with a set of phones on each line. By default the phones are clustered.
    sharing
        Gaussians are shared among states by this power of their counts (0.25 by default), or by their log.
    pronunciation_probabilities
        Learn them from alignments. On by default with a context.
    lda_mllt
        Splice the cepstra, and learn LDA and MLLT, in place of deltas.
    splice
        With --lda-mllt, the frames on each side. By default 4.
    lda_dimensions
        With --lda-mllt, how many to keep. By default 40.
    sat
        Train on features that fMLLR adapts to each speaker. Decoding then takes two passes.
    vtln
        Warp each speaker's frequencies by the likeliest factor.
    normalise
        What shares a cepstral mean. By default each speaker.
    normalise_variance
        Divide by the standard deviation too.
    deltas
        Append first and second differences. On by default, unless feature files seem to have them.
    topology
        Left to right (hmm, the default), learnt graphs (smg, also with --init), with skips, or ergodic.
    init
        The model to go on from. Without it, ML training from a flat start comes first.
    criterion
        What to maximise.
    denominator
        Where competing paths come from. By default lattices, if the model has contexts and many words.
    lattices
        A folder of lattices to train on. The starting model makes and adds those that it lacks.
    training_lm
        The language model of the competing paths. By default a unigram of words, or a bigram of units.
    competitors
        What competing sentences are made of. By default words, if they are few.
    segmentation
        For mce-segment, a CTM file, an MLF, or a folder of TextGrid or .PHN files. By default it is aligned.
    iterations
        Passes over the data with that criterion.
    keep
        Which of those iterations: the best on development data, or the last.
    lookahead
        In recordings over 30 seconds, the frames that the window sees past those it counts. By default 256.
    weights
        How many times each corpus counts, joined by commas, as in 1,3.
    utterance_weights
        A file with an utterance's id and its weight on each line. Others have 1.
    dev
        The corpus to tune on. By default a tenth of the training speakers is held out.
    lm
        An ARPA model to tune with and keep, in place of a bigram of the transcripts.
    phone_map
        Rename the phones by a file's second column. Built in: timit (to 48) and broad.
    seed
        For mixture splitting and the order of batches.
    overwrite
        Replace another run's model or checkpoints in --out.
    devices
        How many to train on, on each host. Without an accelerator they are CPU devices.
    """
    from jhmm.adaptation.lda import LDA
    from jhmm.data.segmentations import read_segmentation
    from jhmm.training.batching import denominator_for
    from jhmm.training.devices import spread_over
    from jhmm.training.fit_corpus import fit_corpus
    from jhmm.training.journal import writing_to
    from jhmm.training.recipe import Recipe

    lda = given(splice=splice, dimensions=lda_dimensions)
    require(lda_mllt or not lda, "--splice and --lda-dimensions go with --lda-mllt.")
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
        context=context,
        tied_states=tied_states,
        questions=read_questions(questions) if questions else None,
        sharing=Recipe.sharing if sharing is None else sharing,
        pronunciation_probabilities=pronunciation_probabilities,
        denominator=denominator_for(denominator, lattices),
        training_lm=training_lm,
        lattices=lattices,
        lda=LDA(**lda) if lda_mllt else None,
        sat=sat,
        vtln=vtln,
        keep=keep,
    )
    require(
        not (lexicon and units in ("words", "graphemes")), f"--units {units} uses no lexicon. Leave one out."
    )
    require(lexicon or init or units != "phones", "--units phones needs --lexicon.")
    if lattices and not lattices.is_dir():
        check_output(lattices, folder=True, option="--lattices")
    with hosts.joined(devices), spread_over(devices), writing_to(out, overwrite=overwrite):
        start_jax()
        start = open_model(init) if init else None
        if start:
            require(
                units in (None, start.units), f"The units of {init} are {start.units}. Leave --units out."
            )
        tier = reading.tier or ("words" if (start.units if start else units) == "words" else "phones")
        model = fit_corpus(
            recipe,
            read_corpora([corpus, *more], _numbers(weights), utterance_weights, reading),
            init=start,
            units=units,
            lexicon=open_lexicon(lexicon, start) if start else read_lexicon(lexicon) if lexicon else None,
            language_model=open_language_model(lm),
            dev=read_corpus(dev, dataclasses.replace(reading, transcripts=None)) if dev else None,
            segmentation=read_segmentation(segmentation, tier) if segmentation else None,
            phone_map=read_phone_map(phone_map).training if phone_map else None,
            genders=_genders([corpus, *more]) if recipe.by_gender else None,
            normalisation=given(
                normalise=normalise, normalise_variance=normalise_variance or None, deltas=deltas
            ),
        )
        print(f"Saved {out}: {model.acoustic.mixtures.num_gaussians} Gaussians.")


def _numbers(text: str | None) -> list[float]:
    try:
        return [] if text is None else list(map(float, text.split(",")))
    except ValueError:
        raise JhmmError(f"--weights takes numbers joined by commas, as in 1,3, not {text}.") from None


def _genders(corpora: list[Path]) -> dict[str, str]:
    """Under both the names that `read_corpora` may give a speaker."""
    tables = list(enumerate(map(read_genders, corpora), 1))[::-1]
    return {name: own for n, table in tables for key, own in table.items() for name in (key, f"{n}:{key}")}
