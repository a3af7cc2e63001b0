"""What holds for all readers: however a file was saved, and however it is damaged."""

import gzip
import tracemalloc
import unicodedata
import warnings

import numpy as np
import pytest

import jhmm
from jhmm.formats.text import read_lines
from tests.formats.samples import BINARIES, TEXTS, plain

SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-le": lambda text: text.encode("utf-16-le"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "loose": lambda text: ("\n" + text.replace(" ", "  ").replace("\n", " \n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "decomposed": lambda text: unicodedata.normalize("NFD", text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_reads_alike_in_every_encoding_separator_and_line_end(tmp_path, name):
    (read, text), path = TEXTS[name], tmp_path / "file"
    path.write_text(text, "utf-8")
    clean = plain(read(path))
    assert "é" in clean or name in ("slf", "tree")
    for way, save in SAVED.items():
        path.write_bytes(save(text))
        assert plain(read(path)) == clean, way


def mutated(data, random):
    pieces = [
        b"-1",
        b"0",
        b"nan",
        b"1e999",
        b"9" * 30,
        b"\xff\xff\xff\x7f",
        b"\0",
        b'"',
        b"\n",
        b" ",
        b"\\",
        b".",
    ]
    for _ in range(random.integers(1, 4)):
        start = random.integers(min(len(data), random.choice([60, 10**6])) + 1)
        new = [
            b"",
            random.bytes(1),
            pieces[random.integers(len(pieces))],
            data[random.integers(start + 1) : start],
        ]
        new = new[random.integers(len(new))]
        data = data[:start] + new + data[start + random.choice([0, len(new), len(new), 3, 12, 10**6]) :]
    return data


@pytest.mark.parametrize("name", [*TEXTS, *BINARIES])
def test_a_mutated_file_gives_a_result_or_an_error_that_names_it(tmp_path, name):
    (read, data), path, random, refused = (
        (TEXTS | BINARIES)[name],
        tmp_path / "file",
        np.random.default_rng(0),
        0,
    )
    for _ in range(300):
        path.write_bytes(mutated(data.encode() if name in TEXTS else data, random))
        try:
            with warnings.catch_warnings(action="error"):
                read(path)
        except jhmm.JhmmError as error:
            assert str(path) in str(error)
            refused += 1
    assert refused


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (read_lines, lambda: gzip.compress(b"a\n" * 2**20, 9) * 500, "expands over"),
        (read_lines, lambda: b"a" * 2**25, "line of over"),
        (BINARIES["ark"][0], lambda: b"a \0BFM \4\xff\xff\xff\x7f\4\xff\xff\xff\x7f", "declares more"),
        (BINARIES["htk"][0], lambda: b"\x7f\xff\xff\xff\0\1\0\0\0\x9c\0\x09", "does not fit its length"),
        (BINARIES["NIST"][0], lambda: b"NIST_1A\n 99999999\nend_head", "declares a header"),
        (TEXTS["tree"][0], lambda: b"ContextDependency 3 1 ToPdf " + b"TE 1 1 ( " * 5000, "questions deep"),
        (TEXTS["textgrid"][0], lambda: b'"ooTextFile" "TextGrid" 0 1 <exists> 999999999', "cut short"),
    ],
)
def test_past_a_limit_a_file_is_refused_in_little_memory(tmp_path, read, content, message):
    (tmp_path / "file").write_bytes(content())
    tracemalloc.start()
    try:
        with pytest.raises(jhmm.JhmmError, match=message):
            read(tmp_path / "file")
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()
