import json

import equinox as eqx
import numpy as np
import pytest

import jhmm
from tests.examples import small_recognizer


@pytest.fixture
def saved(tmp_path):
    jhmm.save(small_recognizer(), tmp_path / "model")
    return tmp_path / "model"


def test_a_reloaded_model_is_the_same_bit_for_bit(saved):
    model, loaded = small_recognizer(), jhmm.load(saved)
    frames = np.random.default_rng(0).normal(size=(20, 2)).astype("f")
    assert eqx.tree_equal(loaded, model)
    assert np.asarray(loaded.scores(frames)).tobytes() == np.asarray(model.scores(frames)).tobytes()


def test_a_model_is_replaced_only_on_request_and_other_files_stay(saved):
    (saved / "notes").write_text("mine")
    with pytest.raises(jhmm.JhmmError, match="already holds a model"):
        jhmm.save(small_recognizer(1), saved)
    assert eqx.tree_equal(jhmm.load(saved), small_recognizer(0))
    jhmm.save(small_recognizer(1), saved, overwrite=True)
    assert eqx.tree_equal(jhmm.load(saved), small_recognizer(1))
    assert (saved / "notes").read_text() == "mine" and len(list(saved.iterdir())) == 3


def test_another_programs_model_is_never_replaced(tmp_path):
    (tmp_path / "model.json").write_text("{}")
    with pytest.raises(jhmm.JhmmError, match="not jhmm's"):
        jhmm.save(small_recognizer(), tmp_path, overwrite=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "Upgrade jhmm"),
        ({"checksum": "0"}, "damaged"),
        ({"parameters": ".."}, "damaged"),
    ],
)
def test_a_newer_or_altered_model_is_refused(saved, change, message):
    file = saved / "model.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    with pytest.raises(jhmm.JhmmError, match=message):
        jhmm.load(saved)


def test_truncated_parameters_are_refused(saved):
    for file in saved.glob("parameters-*/**/d/*"):
        file.write_bytes(file.read_bytes()[:10])
    with pytest.raises(jhmm.JhmmError, match="damaged"):
        jhmm.load(saved)
