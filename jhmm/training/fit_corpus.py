"""Train on a corpus of recordings."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from jhmm.data import hosts
from jhmm.data.entries import Entry
from jhmm.data.rejections import MOST_LOST, Rejections
from jhmm.data.segmentations import with_times
from jhmm.data.shares import fetched, load_shared
from jhmm.data.sources import usual_front_end
from jhmm.data.transcripts import respelled
from jhmm.data.utterances import Utterance
from jhmm.errors import require, some
from jhmm.formats.ctm import ctm_name
from jhmm.formats.interval import Interval
from jhmm.graphs.lexicon import Lexicon
from jhmm.graphs.ngram import NGram
from jhmm.search.recognizer import Recognizer, Units
from jhmm.training.admission import admit, starting_model
from jhmm.training.course import train
from jhmm.training.holdout import hold_out
from jhmm.training.recipe import Recipe
from jhmm.training.rivals import check_segments


def fit_corpus(
    recipe: Recipe,
    corpus: Sequence[Entry],
    *,
    init: Recognizer | None = None,
    units: Units | None = None,
    lexicon: Lexicon | None = None,
    language_model: NGram | None = None,
    dev: Sequence[Entry] | None = None,
    segmentation: Mapping[str, Sequence[Interval]] | None = None,
    phone_map: Mapping[str, str] | None = None,
    genders: Mapping[str, str] | None = None,
    normalisation: Mapping[str, Any] | None = None,
) -> Recognizer:
    """Train on recordings. Without `dev`, some of the speakers are held out.

    `normalisation` has the fields of `FrontEnd` that are not to be the default.
    """
    if init:
        recipe.check_continues()
    if recipe.by_gender:
        lacking = list(
            dict.fromkeys(entry.speaker for entry in corpus if entry.speaker not in (genders or {}))
        )
        require(
            not lacking,
            f"No gender is given for {some(lacking)}. List the speakers in the corpus's spk2gender.",
        )
    if segmentation:
        check_segments(recipe.criterion, segmentation)
        require(
            any(ctm_name(entry.recording) in segmentation for entry in corpus),
            "The segmentation and the corpus have no recording id in common. Check their ids.",
        )
    front_end = init.corpus_front_end if init else hosts.from_first(lambda: usual_front_end(corpus))
    asked = dataclasses.replace(front_end, **normalisation or {})
    require(
        not init or asked == front_end,
        "The initial model fixes the normalisation and the deltas. Leave those out, or init.",
    )
    front_end = asked if init or asked == front_end else dataclasses.replace(asked, htk_kind="USER")
    require(
        not recipe.vtln or (front_end.deltas and not front_end.external),
        "VTLN needs jhmm's own features of audio, with their deltas. Leave --vtln out.",
    )

    def load(entries: Sequence[Entry], rejections: Rejections) -> list[Utterance]:
        loaded = load_shared(entries, front_end, rejections)
        return with_times(loaded, entries, segmentation, front_end.frame_seconds) if segmentation else loaded

    words = lexicon.words if lexicon else init.labels if init else [*(phone_map or ())]
    rejections = Rejections(len(corpus), MOST_LOST)
    utterances = load(respelled(corpus, words), rejections)
    rejections.settle()
    model, utterances = starting_model(
        recipe, init, utterances, rejections, units, lexicon, not init, language_model, phone_map or {}
    )
    if dev is None:
        utterances, held = hold_out(utterances, model.lexicon)
    else:
        lost = Rejections(len(dev), MOST_LOST)
        model, held = admit(model, load(respelled(dev, model.labels), lost), lost)
    model = dataclasses.replace(model, front_end=front_end)
    return train(
        recipe, model, utterances, fetched(held), rejections, trained=init is not None, genders=genders
    )
