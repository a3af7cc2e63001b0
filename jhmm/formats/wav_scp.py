"""The commands that Kaldi's `wav.scp` usually has. They are understood, and never run."""

import getopt
import re
import shlex
from pathlib import PurePath
from typing import NamedTuple

from jhmm.formats.text import Line

# Each program's options that change only the encoding, or that are understood.
_SOX = "t:r:b:c:e:DRGq12s", ["type=", "rate=", "bits=", "channels=", "encoding=", "no-dither", "guard"]
_OPTIONS = {
    "sph2pipe": ("f:pc:", []),
    "flac": ("cdsf", ["stdout", "decode", "silent", "totally-silent"]),
    "sox": _SOX,
    "cat": ("", []),
}
_EFFECTS = re.compile(r"((rate( -[a-z])* [\d.]+k?|channels 1|remix (?P<channel>[1-9]\d?)|remix -|dither) )*")


class Source(NamedTuple):
    file: str
    channel: int | None = None


def audio_source(line: Line) -> Source:
    """From what follows the id."""
    if not line.text:
        raise line.error("expected an audio file after the id.")
    if not line.text.endswith("|"):
        return Source(line.text[1:-1] if re.fullmatch(r"""(["']).+\1""", line.text) else line.text)
    try:
        if source := _understood(line.text[:-1]):
            return source
    except (ValueError, getopt.GetoptError):
        pass
    raise line.error(
        "this is a command, which jhmm does not run. It understands only sph2pipe, flac and sox lines that "
        "convert one file. Run the command yourself, and name its result."
    )


def _understood(command: str) -> Source | None:
    if len(command) > 10_000 or re.search(r"[|;&<>`$]", re.sub(r"'[^']*'", "", command)):
        return None
    program, *arguments = shlex.split(command.replace("\u00a0", " "))
    if (program := PurePath(program).name) not in _OPTIONS:
        return None
    arguments, effects = [own for own in arguments if not re.fullmatch(r"-V\d?", own)], []
    if program == "sox":  # Its effects follow the output.
        arguments, effects = arguments[: arguments.index("-")], arguments[arguments.index("-") + 1 :]
    options, [file] = getopt.gnu_getopt(arguments, *_OPTIONS[program])
    if not (found := _EFFECTS.fullmatch("".join(f"{own} " for own in effects))) or ("-t", "raw") in options:
        return None
    channel = dict(options).get("-c") if program == "sph2pipe" else found["channel"]
    return None if channel and int(channel) < 1 else Source(file, int(channel) if channel else None)
