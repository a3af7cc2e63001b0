"""A folder of lattices serves a model that cuts the recordings elsewhere."""

import dataclasses

import pytest

import jhmm
from jhmm.backends.choice import choose_backend
from jhmm.features.utterances import from_arrays
from jhmm.graphs.builders import WordLoop
from jhmm.lattices.batches import LatticeBatcher
from tests.examples import talk, talker


def test_a_piece_that_ends_elsewhere_gets_a_new_lattice_and_the_stored_one_stays(tmp_path):
    model = talker()
    frames, words, spans = talk(model, 6)
    loop, [whole] = WordLoop(model.lexicon, model.word_lm), from_arrays([frames], [words])[0]

    def length(end, segments):
        utterance = dataclasses.replace(whole, features=whole.features[:end], segments=segments)
        return LatticeBatcher(model, loop, [utterance], tmp_path, choose_backend(None)).lattices[0].frames

    assert length(len(frames), segments=()) == len(frames)
    stored = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert length(spans[3, 1], segments=()) == spans[3, 1]
    assert stored and {file: file.read_bytes() for file in tmp_path.iterdir()} == stored
    with pytest.raises(jhmm.JhmmError, match="belongs to other audio"):
        length(spans[3, 1], segments=None)  # It is a whole utterance, so the lattice is not its own.
