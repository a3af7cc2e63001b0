"""What a WAV, AIFF, AU or SPHERE header promises. libsndfile reads what there is without a word."""

import re
import struct
from pathlib import Path
from typing import IO, Literal

from jhmm.errors import JhmmError, require

MOST_CHUNKS = 1000
LONGEST_HEADER = 2**16  # bytes, in SPHERE
_UNKNOWN = 0x7F000000  # A program that writes to a pipe puts 0, or at least this, for the size.
_SLACK = 64  # bytes that careless writers count and do not write


def check_header(path: Path, file: IO[bytes]) -> int | None:
    """Refuse a file that is cut short or shortened. If a WAV's data size is unknown, returns its place."""
    start, length = file.read(12), file.seek(0, 2)
    place, end = None, 0
    if start.startswith(b"NIST_1A"):
        end = _sphere_end(path, file)
    elif start.startswith(b".snd") and len(start) == 12:
        offset, size = struct.unpack(">II", start[4:])
        end = offset + size if size < _UNKNOWN else 0
    elif start.startswith((b"RIFF", b"FORM")):
        wave = start.startswith(b"RIFF")
        offset, size = _chunk(path, file, *((b"data", "little") if wave else (b"SSND", "big")))
        streamed = not size or (size >= _UNKNOWN and offset + size > length)
        place, end = offset - 4 if streamed and wave and offset else None, 0 if streamed else offset + size
    require(
        end <= length + _SLACK,
        f"{path} is cut short: its header promises {end:,} bytes, and it has {length:,}. Copy it again.",
    )
    file.seek(0)
    return place


def _chunk(path: Path, file: IO[bytes], name: bytes, order: Literal["little", "big"]) -> tuple[int, int]:
    """Where its contents start, and their declared size."""
    file.seek(12)
    for _ in range(MOST_CHUNKS):
        if len(head := file.read(8)) < 8:
            return 0, 0
        size = int.from_bytes(head[4:], order)
        if head[:4] == name:
            return file.tell(), size
        file.seek(size + size % 2, 1)
    raise JhmmError(f"{path} has over {MOST_CHUNKS} chunks before its samples. Convert it again.")


def _sphere_end(path: Path, file: IO[bytes]) -> int:
    file.seek(0)
    header = file.read(LONGEST_HEADER).partition(b"end_head")[0]
    require(
        not re.search(rb"shorten|wavpack|shortpack", header),
        f"{path} is compressed SPHERE (shorten). Convert it with sph2pipe -f wav, or with ffmpeg.",
    )

    def field(name: bytes, usual: int) -> int:
        return int(found[1]) if (found := re.search(name + rb"\s+(\d{1,15})\s", header)) else usual

    size = field(b"NIST_1A", 1024)
    require(size <= LONGEST_HEADER, f"{path} declares a header of {size:,} bytes. Convert it again.")
    samples = field(b"sample_count -i", 0) * field(b"sample_n_bytes -i", 1)
    return size + samples  # Some count all channels' samples, so the channels are left out.
