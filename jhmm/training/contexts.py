"""What is learnt from alignments: which contexts share a state, and how words are pronounced."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jhmm.data import hosts
from jhmm.data.rejections import Rejections
from jhmm.data.shares import sampled, total_frames
from jhmm.data.utterances import Utterance
from jhmm.errors import require, some
from jhmm.graphs.lexicon import rename
from jhmm.model.acoustic import AcousticModel
from jhmm.model.tying import CONTEXTS, contexts_of
from jhmm.reporting import log
from jhmm.search.alignment import Alignment, align_in_chunks
from jhmm.search.passages import in_sentences
from jhmm.search.recognizer import Recognizer
from jhmm.search.segmentation import PAUSES
from jhmm.training.journal import remembered_model
from jhmm.training.recipe import Recipe
from jhmm.updates.trees import ContextSums, inherited, tie_states

MOST_FRAMES = 10_000_000  # A larger corpus is sampled, as each distinct context takes memory.


def learn_from_alignments(recipe: Recipe, model: Recognizer, utterances: Sequence[Utterance]) -> Recognizer:
    """With pronunciation probabilities, and tied states, as the recipe asks.

    Tied states start with their old mixtures, unless the recipe sets the Gaussians. Then they have one each.
    """
    return remembered_model("trees", lambda: _learn(recipe, model, utterances))


def _learn(recipe: Recipe, model: Recognizer, utterances: Sequence[Utterance]) -> Recognizer:
    acoustic, silence, width = model.acoustic, model.lexicon.silence, CONTEXTS[recipe.context or "mono"]
    edge = acoustic.units.index(silence) if silence else len(acoustic.units)
    heard, parts = Counter[tuple[str, tuple[str, ...]]](), list[ContextSums]()
    chosen = in_sentences(model, sampled(utterances, MOST_FRAMES), Rejections(len(utterances)))
    for utterance, alignment in align_in_chunks(acoustic, model.lexicon, chosen, Rejections(len(chosen))):
        for word, start, end in alignment.words:
            heard[
                str(word), tuple(str(own.label) for own in alignment.units if start <= own.start < end)
            ] += 1
        if width:
            parts.append(_sums(acoustic, utterance, alignment, width, edge))
            parts = [ContextSums.joined(parts)] if len(parts) > 256 else parts
    if recipe.learns_pronunciations:
        model = dataclasses.replace(
            model, lexicon=model.lexicon.with_counts(sum(hosts.gathered(heard), Counter()))
        )
    if not width:
        return model
    frames, least = total_frames(utterances), sum(acoustic.transitions.num_states)
    wanted = recipe.tied_states or max(round(math.sqrt(frames)), least)
    sums = ContextSums.joined(hosts.gathered(ContextSums.joined(parts)))
    tied = tie_states(acoustic, sums, wanted, edge, questions_of(recipe, model))
    if tied is acoustic:
        log.warning("There is too little data to tell any contexts apart, so the states stay as they are.")
    elif recipe.tied_states and tied.mixtures.num_pdfs < wanted:
        log.warning("The data sufficed for %d tied states, not %d.", tied.mixtures.num_pdfs, wanted)
    else:
        log.info("Tied the %ss' states to %d.", recipe.context, tied.mixtures.num_pdfs)
    keeps = tied is not acoustic and recipe.adapts_mixtures
    return dataclasses.replace(model, acoustic=inherited(acoustic, tied, sums) if keeps else tied)


def check_contexts(recipe: Recipe, model: Recognizer) -> None:
    """Fail before any training, not after the monophones'."""
    tying, least = model.acoustic.tying, sum(model.acoustic.transitions.num_states)
    require(
        not (tying.trees and (recipe.context == "mono" or recipe.markov_graphs)),
        f"The initial model has {tying.context}s. Start from monophones, or leave context and topology out.",
    )
    require(
        (recipe.tied_states or least) >= least,
        f"The units have {least} states without context, so tied_states must be at least that.",
    )
    named = set(rename((name for own in recipe.questions or () for name in own), _names(model)))
    unknown = sorted(named.difference(model.acoustic.units))
    require(
        not named or len(unknown) < len(named),
        f"The questions name none of the units, {some(model.acoustic.units)}. Check their letter case.",
    )
    if unknown:
        log.warning("The questions name %s, which are no units of the model.", some(unknown))


def questions_of(recipe: Recipe, model: Recognizer) -> list[list[int]] | None:
    if recipe.questions is None:
        return None
    units, names = model.acoustic.units, _names(model)
    return [[units.index(name) for name in rename(own, names) if name in units] for own in recipe.questions]


def _names(model: Recognizer) -> dict[str, str]:
    pauses = (name for pause in PAUSES for name in (pause, pause.upper()) if name not in model.acoustic.units)
    return dict.fromkeys(pauses, model.lexicon.silence or "") | dict(model.phone_map)


def _sums(model: AcousticModel, utterance: Utterance, found: Alignment, width: int, edge: int) -> ContextSums:
    units = np.array([model.units.index(str(own.label)) for own in found.units])
    starts, ends = np.array([own[1:] for own in found.units]).T
    begin, end = (
        np.isin(starts, [own.start for own in found.words]),
        np.isin(ends, [own.end for own in found.words]),
    )
    contexts = contexts_of(units, width, edge, begin, end)
    segment = np.searchsorted(starts, np.arange(len(found.pdfs)), "right") - 1
    if model.tying.trees:
        states = np.asarray(model.tying.trees.owners)[found.pdfs, 1]
    else:
        states = (np.asarray(model.tying.table)[units[segment]] == found.pdfs[:, None]).argmax(1)
    frames = np.asarray(utterance.features, float)
    sums = utterance.weight * np.hstack([np.ones((len(frames), 1)), frames, frames**2])
    return ContextSums.joined(
        [ContextSums(np.column_stack([units[segment], states, contexts[segment]]), sums)]
    )
