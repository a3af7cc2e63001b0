"""`jhmm align`."""

from pathlib import Path
from typing import Literal

from jhmm.cli.hosts import Hosts
from jhmm.cli.inputs import ReadingOptions, check_output, open_lexicon, open_lookahead, open_model
from jhmm.data.corpus import read_corpus
from jhmm.data.entries import USUAL, Reading
from jhmm.data.rejections import Rejections
from jhmm.data.transcripts import respelled
from jhmm.errors import require, some
from jhmm.formats.report import write_report
from jhmm.reporting import log


def align(
    model: Path,
    corpus: Path,
    /,
    *,
    out: Path,
    lexicon: Path | None = None,
    format: Literal["textgrid", "ctm", "mlf"] = "textgrid",
    lookahead: int | None = None,
    adapt: Literal["none", "fmllr"] | None = None,
    reading: ReadingOptions = USUAL,
    hosts: Hosts = Hosts(),  # noqa: B008 (it is frozen)
) -> None:
    """Find when each word and phone of the transcripts was said.

    Parameters
    ----------
    model
        A directory that train wrote.
    corpus
        A Kaldi data directory, a Sphinx .fileids file, or a folder of audio with .lab or .txt files.
    out
        The directory to write in.
    lexicon
        Pronunciations, in place of the model's own.
    format
        A TextGrid for each recording, or one file of words and one of phones, beside report.tsv.
    lookahead
        In recordings over 30 seconds, the frames that the window sees past each choice. By default 256.
    adapt
        Adapt to each speaker after a first alignment. By default only a model from --sat does.
    """
    from jhmm.data.hosts import from_first
    from jhmm.data.shares import load_shared, merged, mine
    from jhmm.search.alignment import FOREIGN
    from jhmm.search.recognition import adapted_alignments, checked
    from jhmm.search.timelines import findings, textgrid_name, timelines, write_timelines

    lookahead, entries = open_lookahead(lookahead), read_corpus(corpus, reading)
    check_output(out, folder=True)
    grids = [textgrid_name(own.recording) for own in entries]
    names = grids if format == "textgrid" else [f"words.{format}", f"phones.{format}"]
    _keep_transcripts([out / name for name in names], corpus, reading)
    with hosts.joined():
        recognizer, rejections = open_model(model), Rejections(len(entries))
        front_end, given = recognizer.corpus_front_end, open_lexicon(lexicon, recognizer)
        entries = respelled(entries, given.words if given else recognizer.labels)
        utterances = checked(recognizer, load_shared(entries, front_end, rejections))
        words = given or recognizer.lexicon_for(word for utterance in utterances for word in utterance.words)
        found = merged(adapted_alignments(recognizer, words, mine(utterances), rejections, lookahead, adapt))
        rejections.reasons.update(merged(rejections.reasons))
        rejections.reported.update(rejections.reasons)
        rejections.settle()

        def write() -> None:
            recordings = timelines(
                entries, {u.id: u.words for u in utterances}, found, front_end.frame_seconds
            )
            write_timelines(out, recordings, format)
            write_report(
                out / "report.tsv", findings(entries, recordings, rejections.reasons, front_end.frame_seconds)
            )

        from_first(write)
        log.info("Aligned %d of %d utterances into %s.", len(found), len(entries), out)
        if gaps := [gap for alignment in found.values() for gap in alignment.gaps]:
            log.warning(
                "In %d places, %.1f seconds and %d words could not be aligned. %s has their times.",
                len(gaps),
                front_end.frame_seconds * sum(gap.end - gap.start for gap in gaps),
                sum(len(gap.words) for gap in gaps),
                out / "report.tsv",
            )
        foreign = [name for name, reason in rejections.reasons.items() if reason == FOREIGN]
        require(not foreign, f"{some(foreign)}: {FOREIGN} The others were written.")


def _keep_transcripts(outputs: list[Path], corpus: Path, reading: Reading) -> None:
    """An old alignment may be replaced, but not a file that is the only transcript."""
    for file in (own for own in outputs if own.exists()):
        inside = corpus.resolve() in file.resolve().parents and file.suffix != ".ctm"
        other = any(file.with_suffix(own).exists() for own in (".lab", ".txt", ".wrd", ".WRD", ".TXT"))
        read = (
            file.samefile(reading.transcripts)
            if reading.transcripts
            else inside and (reading.tier or not other)
        )
        require(not read or (corpus / "text").exists(), f"{file} is an input. Give another --out.")
