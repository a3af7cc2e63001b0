"""What is read in blocks equals what is read whole."""

import gc
import weakref

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jhmm
from jhmm.audio.samples import read_audio, stream_audio
from jhmm.cache.entries import cached_stream
from jhmm.features.front_end import FrontEnd, add_deltas
from jhmm.features.stored import LongFeatures
from jhmm.parallel.spool import ALIGNMENT, Spool


@pytest.mark.parametrize("rate", [8000, 11025])
def test_streamed_cepstra_are_those_of_the_whole_audio(tmp_path, rate):
    soundfile.write(tmp_path / "a.wav", 0.1 * np.random.default_rng(0).normal(size=(70 * rate, 2)), rate)
    front_end, arguments = FrontEnd(8000), (tmp_path / "a.wav", 8000, 1.5, 69.0)
    blocks = list(front_end.stream_mfcc(stream_audio(*arguments)))
    assert len(blocks) > 1
    assert_allclose(np.concatenate(blocks), front_end.mfcc(read_audio(*arguments)), atol=1e-3)


def stored(cepstra):
    return LongFeatures(*cached_stream(cepstra.tobytes(), lambda: [cepstra]), FrontEnd(8000))


CEPSTRA = 10 * np.random.default_rng(0).normal(size=(4321, 13)).astype("f")


@given(st.integers(-5000, 5000), st.integers(-5000, 5000))
def test_any_slice_of_stored_features_is_that_of_the_whole(start, stop):
    features = stored(CEPSTRA)
    whole = np.asarray(features)
    assert_allclose(whole, add_deltas(whole[:, :13]), atol=1e-4)
    assert_allclose(features[start:stop], whole[start:stop], atol=1e-4)
    assert_allclose(features.excerpt(start, stop)[2:9], whole[start:stop][2:9], atol=1e-4)


def test_the_mean_follows_the_channel_and_ignores_a_long_silence():
    silence = np.full((6000, 13), -80, "f")
    features = np.asarray(stored(np.concatenate([CEPSTRA + 30, silence, CEPSTRA - 20])))
    for speech in (features[:4000], features[-4000:]):
        assert np.abs(speech[:, :13].mean(0)).max() < 4


def test_a_cached_stream_that_was_cut_short_is_written_again():
    path, size = cached_stream("cut", lambda: [CEPSTRA])
    path.write_bytes(path.read_bytes()[:-100])
    assert cached_stream("cut", lambda: [CEPSTRA]) == (path, size)
    assert_array_equal(np.fromfile(path, "f", CEPSTRA.size), CEPSTRA.ravel())


def test_a_spool_gives_back_its_items_in_any_order():
    items = [{"frames": np.arange(n)} for n in range(6)]
    spool = Spool(iter(items), memory=30)
    assert [item["frames"].tolist() for item in spool[::-1]] == [list(range(n)) for n in range(5, -1, -1)]


def test_a_spool_keeps_large_arrays_of_any_layout_and_gives_each_reader_its_own():
    matrix = np.random.default_rng(0).normal(size=(301, 77))
    items = [[matrix.astype("f"), "text", matrix.T, np.arange(3), matrix[::2] > 0, matrix[:, 1:]]] * 2
    spool = Spool(items, memory=0)
    spool[1][0][:] = 0
    np.testing.assert_equal(spool[::-1], items)
    assert spool[1][0].ctypes.data % ALIGNMENT == spool[1][2].ctypes.data % ALIGNMENT == 0


def test_what_a_spool_gives_back_is_freed_after_use():
    spool = Spool([jhmm.Tying.untied([2, 3])], memory=0)
    table = weakref.ref(spool[0].table)
    gc.collect()
    assert table() is None and spool[0].pdfs(1) == [2, 3, 4]
