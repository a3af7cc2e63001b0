"""Join a corpus's utterances into long recordings."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile

from jhmm.data.audio import read_audio
from jhmm.data.entries import Entry

RATE, SHIFT = 16_000, 160  # samples in a second, and in a frame


def join(entries: Sequence[Entry], file: Path) -> np.ndarray:
    """Write the audio, and the transcript beside it. Returns the frame on which each utterance starts."""
    file.parent.mkdir(parents=True, exist_ok=True)
    starts = []
    with soundfile.SoundFile(file, "w", RATE, 1) as out:
        for entry in entries:
            assert entry.audio
            samples = read_audio(entry.audio, RATE, entry.start, entry.end)
            starts.append(out.frames // SHIFT)
            out.write(samples[: len(samples) // SHIFT * SHIFT].clip(-1, 1))
    file.with_suffix(".txt").write_text("\n".join(" ".join(entry.words or ()) for entry in entries))
    return np.array(starts)
