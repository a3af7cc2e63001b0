import gzip
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from praatio import textgrid

import jhmm
from jhmm.formats.arpa import read_arpa
from jhmm.formats.interval import Interval
from jhmm.formats.lexicon import read_pronunciations
from jhmm.formats.mlf import write_mlf
from jhmm.formats.tables import read_transcripts, write_transcripts
from jhmm.formats.text import read_lines, replacing
from jhmm.formats.textgrid import write_textgrid

ARPA = """A comment
\\data\\
ngram 1=4
ngram 2=1

\\1-grams:
-99 <s> -0.25
-0.5 a -0.125
-1 b
-0.75 </s>

\\2-grams:
-0.2 a b
\\end\\
"""


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "file"

    return write


@pytest.mark.parametrize(
    "content",
    [
        "é x\n\ny",
        "\ufeffé x\r\n\r\ny\r\n",
        "e\u0301 x\r\ry",
        "é x\n \ny\n".encode("utf-16"),
        gzip.compress("é x\n\ny".encode(), mtime=0),
    ],
)
def test_text_reads_the_same_however_it_was_saved(file, content):
    assert [(line.number, line.text) for line in read_lines(file(content))] == [(1, "é x"), (3, "y")]


def test_arpa_models_back_off(file):
    model = jhmm.NGram(read_arpa(file(ARPA)))
    found = [model.log_probability(*pair) / math.log(10) for pair in [("b", "a"), ("a", "a"), ("a", "b")]]
    assert found == pytest.approx([-0.2, -0.625, -0.5])


def test_a_lexicon_has_alternatives_and_no_stress(file):
    text = ";;; comment\nTHE\tDH AH0\nTHE(2) DH IY1 # stressed\nma m a3\n"
    assert read_pronunciations(file(text)) == {"THE": [["DH", "AH"], ["DH", "IY"]], "ma": [["m", "a3"]]}


@pytest.mark.parametrize("text", ["u1 a  b\nu2\n", "<s> a b </s> (u1)\n<s> </s> (u2)\n"])
def test_transcripts_have_the_id_first_or_last(file, text):
    assert read_transcripts(file(text)) == {"u1": ("a", "b"), "u2": ()}


WORDS = st.text("abcé'-1", min_size=1, max_size=4)


@given(st.dictionaries(WORDS, st.lists(WORDS, max_size=4).map(tuple)))
def test_written_transcripts_read_back(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("texts") / "hyp"
    write_transcripts(path, texts)
    assert read_transcripts(path) == texts


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_lines, "a\né".encode("cp1252"), "line 2: this is not UTF-8"),
        (read_arpa, ARPA.replace("\\end\\", ""), "cut short"),
        (read_arpa, ARPA.replace("-1 b\n", ""), "line 3: 4 1-grams are declared"),
        (read_arpa, ARPA.replace("-1 b", "x b"), "line 9: expected a log probability"),
        (read_pronunciations, "A AH\nB\n", "line 2: B has no phones"),
        (read_pronunciations, "\n", "no pronunciations"),
        (read_transcripts, "u a\nu b\n", "line 2: the id u is already on line 1"),
    ],
)
def test_a_broken_file_is_named_with_its_line(file, reader, content, message):
    with pytest.raises(jhmm.JhmmError, match=message):
        reader(file(content))


def test_a_failed_write_leaves_the_old_file(file):
    path = file("old")
    with pytest.raises(KeyError), replacing(path) as temporary:
        temporary.write_text("half")
        raise KeyError
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


def test_overlapping_speakers_get_a_further_tier(tmp_path):
    write_textgrid(tmp_path / "grid", {"words": lambda: [Interval(0, 2, "a"), Interval(1, 3, "b")]}, 4)
    grid = textgrid.openTextgrid(tmp_path / "grid", includeEmptyIntervals=False)
    assert {tier.name: [entry.label for entry in tier.entries] for tier in grid.tiers} == {
        "words": ["a"],
        "words 2": ["b"],
    }


def test_mlf_times_are_in_100_ns_and_awkward_labels_are_quoted(tmp_path):
    write_mlf(tmp_path / "mlf", {"r": [Interval(0.1, 0.25, "a"), Interval(0.25, 1, "'em")]})
    assert (
        tmp_path / "mlf"
    ).read_text() == '#!MLF!#\n"*/r.lab"\n1000000 2500000 a\n2500000 10000000 "\'em"\n.\n'
