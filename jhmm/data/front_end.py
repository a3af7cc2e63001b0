"""From samples to feature vectors."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Literal

import kaldi_native_fbank
import numpy as np

from jhmm.errors import require, require_choice

DELTA_REACH = 4  # frames on each side that a frame's delta-deltas depend on
NOMINAL_RATE = 160_000  # without audio. Any usual frame shift is a whole number of its samples.
Normalise = Literal["utterance", "speaker", "corpus", "none"]


@dataclasses.dataclass(frozen=True)
class FrontEnd:
    """Kaldi's MFCCs with C0, normalised, with deltas and delta-deltas.

    Frame t is centred on `(t + 0.5) * frame_shift` seconds. If `external`, the `cepstra` come from files and
    not from audio, and may be any vectors.
    """

    sample_rate: int
    cepstra: int = 13
    mel_bands: int = 23
    frame_shift: float = 0.01
    frame_length: float = 0.025
    dither: float = 1.0  # in 16-bit steps. Without it, digital silence is a spike that no Gaussian fits.
    normalise_variance: bool = False
    normalise: Normalise = "speaker"  # what shares a mean, and a variance
    external: bool = False
    deltas: bool = True
    htk_kind: str = "USER"  # of the finished features

    def __post_init__(self) -> None:
        require(self.sample_rate >= 4000, f"A sample rate of {self.sample_rate} Hz is too low for speech.")
        require_choice("normalise", self.normalise, "utterance", "speaker", "corpus", "none")
        require(
            self.normalise != "none" or not self.normalise_variance,
            "The variance is normalised only with the mean. Say what shares them.",
        )
        require(self.frame_seconds > 0, f"A frame shift of {self.frame_shift} seconds is too short.")

    @classmethod
    def finished(cls, dim: int, frame_shift: float = 0.01) -> "FrontEnd":
        """For files of features that are used as they are."""
        return cls(NOMINAL_RATE, dim, frame_shift=frame_shift, normalise="none", external=True, deltas=False)

    @property
    def dim(self) -> int:
        return self.cepstra * (3 if self.deltas else 1)

    @property
    def frame_seconds(self) -> float:
        """The true frame shift, which is a whole number of samples."""
        return round(self.frame_shift * self.sample_rate) / self.sample_rate

    def mfcc(self, samples: np.ndarray) -> np.ndarray:
        length = self.frame_length * self.sample_rate
        require(
            len(samples) >= length, "Its audio is shorter than one frame. Remove it, or correct its times."
        )
        return np.concatenate(list(self.stream_mfcc([samples])))

    def stream_mfcc(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The frames of audio that comes in blocks, as they become ready."""
        options = kaldi_native_fbank.MfccOptions()
        options.num_ceps, options.use_energy, options.mel_opts.num_bins = self.cepstra, False, self.mel_bands
        frames = options.frame_opts
        frames.samp_freq, frames.snip_edges, frames.dither = self.sample_rate, False, 0
        # The library rounds the shift down to whole samples, so aim at the middle of the right one.
        frames.frame_shift_ms = 1000 * (self.frame_seconds + 0.5 / self.sample_rate)
        frames.frame_length_ms = 1000 * self.frame_length
        # Seeded noise, unlike the library's dither, gives the same features on every run.
        random, computer, done = np.random.default_rng(0), kaldi_native_fbank.OnlineMfcc(options), 0
        for block in itertools.chain(blocks, [None]):
            if block is None:
                computer.input_finished()
            else:
                noise = random.standard_normal(len(block), np.float32)
                computer.accept_waveform(self.sample_rate, (32768 * block + self.dither * noise).tolist())
            ready = range(done, done := computer.num_frames_ready)
            cepstra = np.array([computer.get_frame(t) for t in ready], np.float32).reshape(-1, self.cepstra)
            computer.pop(len(ready))
            require(
                np.isfinite(cepstra).all(), "Its audio gives features that are not finite. Convert it again."
            )
            yield cepstra


def add_deltas(frames: np.ndarray, window: int = DELTA_REACH // 2) -> np.ndarray:
    """Append first and second regression slopes, with the edge frames repeated."""
    taps = np.arange(-window, window + 1)

    def slope(values: np.ndarray) -> np.ndarray:
        return np.lib.stride_tricks.sliding_window_view(values, len(taps), 0) @ (taps / np.sum(taps**2))

    first = slope(np.pad(frames, ((2 * window, 2 * window), (0, 0)), mode="edge"))
    return np.hstack([frames, first[window:-window], slope(first)], dtype=np.float32)
