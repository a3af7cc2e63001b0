"""A script's command line, and the files that it writes: JSON, Markdown and a plot."""

import dataclasses
import json
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated

import cyclopts

from experiments.harness.corpora import Corpus, read_corpus
from experiments.harness.plots import plot
from experiments.harness.study import Study
from experiments.harness.tables import Table, claims_markdown

# A part that is no table of errors writes its own files beside the report, and returns its Markdown.
Part = Callable[[Study], Table | str]


@dataclasses.dataclass(frozen=True)
class Report:
    name: str
    title: str
    papers_corpus: str | None
    corpus: str
    seed: int
    quick: bool
    parts: Sequence[Table | str]
    commit: str = ""

    @classmethod
    def read(cls, file: Path) -> "Report":
        saved = json.loads(file.read_text())
        parts = [part if isinstance(part, str) else Table.of(part) for part in saved["parts"]]
        return cls(**saved | {"parts": parts})

    @property
    def tables(self) -> list[Table]:
        return [part for part in self.parts if isinstance(part, Table)]

    def markdown(self) -> str:
        """From the second level of headings."""
        corpora = f"The paper's corpus is {self.papers_corpus}. " * bool(self.papers_corpus)
        corpora += f"jhmm ran on {self.corpus}, with seed {self.seed}"
        corpora += f", at commit {self.commit}." if self.commit else "."
        blocks = [
            f"## {self.title}",
            corpora + " **This is a quick run: its figures mean nothing.**" * self.quick,
        ]
        if claims := [claim for table in self.tables for claim in table.claims]:
            blocks.append(claims_markdown(claims))
        notes = set[str]()  # One that several tables share is given once.
        for part in self.parts:
            if isinstance(part, str):
                blocks.append(part)
                continue
            table = dataclasses.replace(part, note="") if part.note in notes else part
            blocks += [f"### {part.title}", table.markdown()]
            notes.add(part.note)
        return "\n\n".join(blocks) + "\n"

    def write(self, folder: Path) -> None:
        file = folder / f"{self.name}.json"
        file.write_text(json.dumps(dataclasses.asdict(self), indent=1) + "\n")
        file.with_suffix(".md").write_text(self.markdown())
        self.draw(folder)

    def draw(self, folder: Path) -> None:
        if self.tables:
            plot(self.tables).savefig(folder / f"{self.name}.png", dpi=80)


def commit() -> str:
    """The one that is checked out, or "" outside a repository."""
    command = "git rev-parse --short HEAD"
    found = subprocess.run(
        command, shell=True, cwd=Path(__file__).parent, capture_output=True, text=True, check=False
    )
    return found.stdout.strip()


def script(
    name: str,
    title: str,
    papers_corpus: str | None,
    *parts: Part,
    select: Callable[[Corpus], Corpus] | None = None,
) -> cyclopts.App:
    """`select` chooses the utterances that the script takes."""
    known = {part.__name__.replace("_", "-"): part for part in parts}

    def main(
        corpus: Path,
        work: Path,
        /,
        *,
        seed: int = 0,
        quick: bool = False,
        only: Annotated[tuple[str, ...], cyclopts.Parameter(consume_multiple=True)] = tuple(known),
    ) -> None:
        """
        Parameters
        ----------
        corpus
            The top folder of LibriSpeech, AN4, speechocean762, TIMIT or TIDIGITS.
        work
            It keeps every model, so a second run resumes, and scripts share their work. It gets the results.
        seed
            For mixture splitting and the order of batches.
        quick
            Check that everything runs, on a few utterances and with tiny models.
        only
            The parts to run.
        """
        if unknown := set(only).difference(known):
            raise SystemExit(f"There is no part {', '.join(unknown)}. Choose from {', '.join(known)}.")
        whole = read_corpus(corpus)
        study = Study(select(whole) if select else whole, work, seed, quick)
        report = Report(name, title, papers_corpus, study.corpus.name, seed, quick, [], commit())
        for part_name in only:  # A full run is long, so what is done so far can be read meanwhile.
            report = dataclasses.replace(report, parts=[*report.parts, known[part_name](study)])
            report.write(study.results)
        print(f"{report.markdown()}\nWrote {study.results / name}.json, .md and .png.")

    app = cyclopts.App(
        name, title, default_parameter=cyclopts.Parameter(negative=()), result_action="return_value"
    )
    app.default(main)
    return app
