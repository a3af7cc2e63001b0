"""`jhmm train`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from jhmm.cli.flags import UNDER, flags_of
from jhmm.cli.hosts import Hosts
from jhmm.cli.inputs import ReadingOptions, check_output, open_corpus, open_model, start_jax
from jhmm.cli.settings import CriterionName, Settings
from jhmm.corpus import corpus as corpora
from jhmm.corpus.entries import USUAL
from jhmm.errors import JhmmError
from jhmm.formats.questions import read_questions
from jhmm.training.options import Topic
from jhmm.training.recipe import Recipe
from jhmm.training.runtime import Runtime

RecipeFlags: Any = flags_of(Recipe)
RuntimeFlags: Any = flags_of(Runtime)


def train(
    corpus: Path,
    /,
    *more: Path,
    out: Annotated[Path, UNDER[Topic.MAIN]],
    lexicon: Annotated[Path | None, UNDER[Topic.MAIN]] = None,
    add_lexicon: Annotated[Path | None, UNDER[Topic.WORDS]] = None,
    guess: Annotated[bool, UNDER[Topic.WORDS]] = False,
    guesser: Annotated[Path | None, UNDER[Topic.WORDS]] = None,
    add_phones: Annotated[bool, UNDER[Topic.WORDS]] = False,
    dev: Annotated[Path | None, UNDER[Topic.MAIN]] = None,
    lm: Annotated[Path | None, UNDER[Topic.WORDS]] = None,
    init: Annotated[Path | None, UNDER[Topic.MAIN]] = None,
    criterion: Annotated[CriterionName | None, UNDER[Topic.MAIN]] = None,
    preset: Annotated[Literal["best"] | None, Parameter(name="--recipe"), UNDER[Topic.MAIN]] = None,
    segmentation: Annotated[Path | None, UNDER[Topic.DISCRIMINATIVE]] = None,
    weights: Annotated[str | None, UNDER[Topic.PASSES]] = None,
    utterance_weights: Annotated[Path | None, UNDER[Topic.PASSES]] = None,
    phone_map: Annotated[Path | None, UNDER[Topic.WORDS]] = None,
    runtime: RuntimeFlags = RuntimeFlags(),  # noqa: B008 (it is frozen)
    recipe: RecipeFlags = RecipeFlags(),  # noqa: B008 (it is frozen)
    reading: Annotated[ReadingOptions, UNDER[Topic.READING]] = USUAL,
    hosts: Hosts = Hosts(),  # noqa: B008 (it is frozen)
    settings: Annotated[Settings, UNDER[Topic.CRITERION]] = Settings(),  # noqa: B008 (it is frozen)
) -> None:
    """Train a model on recordings and their transcripts.

    Parameters
    ----------
    corpus
        A folder of audio with transcripts, or a corpus in Kaldi's, Sphinx's, Common Voice's or lhotse's form.
    more
        More corpora to train on.
    out
        The directory for checkpoints and then the model. The same command again resumes from them.
    lexicon
        Pronunciations: a word and its phones on each line. They replace those of --init.
    add_lexicon
        More pronunciations, beside those of --lexicon or --init.
    guess
        Guess the pronunciations of words that the lexicon lacks, by learning from it.
    guesser
        Guess them with this file, which jhmm g2p wrote.
    add_phones
        Give the model of --init the lexicon's phones that it lacks.
    dev
        The corpus to tune on. By default a tenth of the speakers is held out, and joins in at the end.
    lm
        An ARPA model to tune with and keep, in place of a bigram of the transcripts.
    init
        The model to go on from. Without it, ML training from a flat start comes first.
    criterion
        What to maximise. By default the likelihood, ml.
    preset
        best stands for --context triphone --lda-mllt --sat --criterion bmmi. Other options change it.
    segmentation
        For mce-segment, a CTM file, an MLF, or a folder of TextGrid or .PHN files. By default it is aligned.
    weights
        How many times each corpus counts, joined by commas, as in 1,3.
    utterance_weights
        A file with an utterance's id and its weight on each line. Others have 1.
    phone_map
        Rename the phones by a file's second column. Built in: timit (to 48) and broad.
    """
    from jhmm.features.segmentations import read_segmentation
    from jhmm.training.train import train as train_corpus
    from jhmm.training.train import usual_tier

    options = vars(recipe) | {
        "questions": recipe.questions and read_questions(recipe.questions, reading.encoding)
    }
    if preset:
        given = {name: value for name, value in options.items() if value != getattr(RecipeFlags, name)}
        chosen = Recipe.best(*settings.build(criterion or "bmmi"), **given)
    else:
        chosen = Recipe(*settings.build(criterion or "ml"), **options)
    if chosen.lattices and not chosen.lattices.is_dir():
        check_output(chosen.lattices, folder=True, option="--lattices")
    distributed = hosts.join(runtime.devices)
    start_jax()
    start = open_model(init) if init else None
    counts: Any = {"weights": _numbers(weights), "utterance_weights": utterance_weights}
    model = train_corpus(
        corpora.read_corpus(corpus, *more, **counts, **vars(reading)),
        chosen,
        Runtime(out=out, distributed=distributed, **vars(runtime)),
        lexicon=lexicon,
        add_lexicon=add_lexicon,
        guess=guesser or guess,
        add_phones=add_phones,
        language_model=lm,
        dev=dev and open_corpus(dev, dataclasses.replace(reading, transcripts=None)),
        init=start,
        phone_map=phone_map,
        segmentation=segmentation
        and read_segmentation(segmentation, reading.tier or usual_tier(chosen, start), reading.encoding),
    )
    print(f"Saved {out}: {model.acoustic.mixtures.num_gaussians} Gaussians.")


def _numbers(text: str | None) -> list[float]:
    try:
        return [] if text is None else list(map(float, text.split(",")))
    except ValueError:
        raise JhmmError(f"--weights takes numbers joined by commas, as in 1,3, not {text}.") from None
