"""Lexicons in files."""

import os
from pathlib import Path

from jhmm.formats import lexicon
from jhmm.graphs.lexicon import Lexicon


def read_lexicon(path: str | os.PathLike[str], *, stress: bool = False) -> Lexicon:
    """In CMU's, Kaldi's, the Montreal Forced Aligner's or HTK's form. `stress` keeps ARPAbet's digits."""
    return lexicon.read_lexicon(Path(path), stress=stress)
