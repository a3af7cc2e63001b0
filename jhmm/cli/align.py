"""`jhmm align`."""

from pathlib import Path
from typing import Literal

from jhmm.cli.hosts import Hosts
from jhmm.cli.inputs import ReadingOptions, check_output, open_corpus, open_lookahead, open_model
from jhmm.data.entries import USUAL, Reading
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
    from jhmm.data import hosts as processes
    from jhmm.search.alignment import FOREIGN
    from jhmm.search.alignment_files import textgrid_name, write_ctm, write_mlf, write_textgrid
    from jhmm.search.corpus_search import align_corpus

    lookahead, utterances = open_lookahead(lookahead), open_corpus(corpus, reading)
    check_output(out, folder=True)
    grids = [textgrid_name(entry.recording) for entry in utterances]
    names = grids if format == "textgrid" else [f"words.{format}", f"phones.{format}"]
    _keep_transcripts([out / name for name in names], corpus, reading)
    distributed = hosts.join()
    aligned = align_corpus(
        open_model(model),
        utterances,
        lexicon=lexicon,
        lookahead=lookahead,
        adapt=adapt,
        distributed=distributed,
    )

    def write() -> None:
        if format == "textgrid":
            write_textgrid(aligned, out)
        else:
            write_tier = write_ctm if format == "ctm" else write_mlf
            write_tier(aligned, out / f"words.{format}", tier="words")
            write_tier(aligned, out / f"phones.{format}", tier="phones")
        write_report(out / "report.tsv", aligned.findings())

    processes.Hosts.of(distributed).from_first(write)
    log.info("Aligned %d of %d utterances into %s.", len(aligned.alignments), len(utterances), out)
    if gaps := [gap for alignment in aligned.alignments.values() for gap in alignment.gaps]:
        log.warning(
            "In %d places, %.1f seconds and %d words could not be aligned. %s has their times.",
            len(gaps),
            aligned.frame_shift * sum(gap.end - gap.start for gap in gaps),
            sum(len(gap.words) for gap in gaps),
            out / "report.tsv",
        )
    foreign = [name for name, reason in aligned.left_out.items() if reason == FOREIGN]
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
