"""Turn transcripts into graphs, and turn away utterances that no path could fit."""

from collections.abc import Callable, Sequence

from jhmm.data.batches import MOST_CELLS
from jhmm.data.rejections import Rejections
from jhmm.data.utterances import Utterance
from jhmm.errors import JhmmError, require
from jhmm.graphs.graph import Graph
from jhmm.graphs.lexicon import Lexicon
from jhmm.model.acoustic import AcousticModel
from jhmm.reporting import track

NO_PATH = "No path through its transcript has its number of frames. Check the transcript and the topology."


def usable(
    utterances: Sequence[Utterance], lexicon: Lexicon, model: AcousticModel, rejections: Rejections
) -> list[Utterance]:
    """Those whose words all have pronunciations, and whose length suits their transcript."""
    model.require_units(lexicon.units)
    shortest = {unit: model.topology(unit).min_frames for unit in lexicon.units}
    states = dict(zip(model.units, model.transitions.num_states, strict=True))
    kept = []
    for utterance in utterances:
        frames, words = len(utterance.features), utterance.words
        try:
            lexicon.require_words(words)
            require(
                words or lexicon.silence, "Its transcript is empty, and there is no silence unit. Remove it."
            )
            needed = sum(
                min(sum(map(shortest.__getitem__, p)) for p in lexicon.pronunciations[w]) for w in words
            )
            needed = needed or shortest[lexicon.silence or ""]
            require(
                frames >= needed,
                f"It is too short for its transcript, with {frames} frames where {needed} are needed. "
                "Check that the two belong together, or use fewer states.",
            )
            size = sum(map(states.__getitem__, lexicon.spell(words))) + len(words) * states.get(
                lexicon.silence or "", 0
            )
            require(
                frames * size <= MOST_CELLS // 4,
                f"At {frames} frames and {len(words)} words it is too long for memory. Cut it into segments.",
            )
            kept.append(utterance)
        except JhmmError as error:
            rejections.add(utterance.id, error)
    return kept


def reference_graphs(utterances: Sequence[Utterance], build: Callable[[Sequence[str]], Graph]) -> list[Graph]:
    graphs = {
        words: build(words) for words in track(list(dict.fromkeys(u.words for u in utterances)), "Graphs")
    }
    return [graphs[utterance.words] for utterance in utterances]
