"""HTK's strings: bare or in quotes, with backslashes, and with bytes past ASCII in octal."""

import re
import unicodedata

STRING = r""""(?:\\.|[^"\\\n])*"(?![^\s<~])|(?:\\.|\S)+"""


def unquoted(text: str) -> str:
    if len(text) >= 2 and text[0] == text[-1] == '"':
        text = text[1:-1]
    if "\\" not in text:
        return text
    raw = re.sub(rb"\\([0-3][0-7]{2}|.)", _byte, text.encode())
    try:
        return unicodedata.normalize("NFC", raw.decode())
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def as_needed(text: str) -> str:
    """HTK would take a leading quote as the start of a string, and a number as a time or a score."""
    return quoted(text) if re.search(r"""^['"+\-.\d]|[\\\s]|^///$""", text) else text


def _byte(found: re.Match[bytes]) -> bytes:
    return bytes([int(found[1], 8)]) if len(found[1]) == 3 else found[1]
