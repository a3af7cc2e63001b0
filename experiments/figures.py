"""The manual's measured figures: their result files in docs/figures, and their places on its pages.

    python -m experiments.figures measure an4 --data DATA --work WORK
    python -m experiments.figures write

A page marks a place as `<!-- figures: NAME -->`, and ends it with `<!-- end -->`.
"""

import dataclasses
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import cyclopts

from experiments.benchmarks import librispeech_report
from experiments.harness.report import commit

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "docs" / "figures"
PAGES = ROOT / "README.md", ROOT / "docs" / "results.md", ROOT / "docs" / "performance.md"
PLACE = re.compile(r"(<!-- figures: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
app = cyclopts.App()


@dataclasses.dataclass(frozen=True)
class Result:
    """Shell commands, the commit at which they ran, and what the experiments among them printed."""

    commands: list[str]
    commit: str
    output: list[str]

    @classmethod
    def read(cls, file: Path) -> "Result":
        return cls(**json.loads(file.read_text(encoding="utf-8")))

    def write(self, file: Path) -> None:
        text = json.dumps(dataclasses.asdict(self), indent=1, ensure_ascii=False)
        file.write_text(text + "\n", encoding="utf-8")

    def markdown(self) -> str:
        return "\n".join([f"At commit {self.commit}:", "", "```sh", *self.commands, "```", "", *self.output])

    def repeated(self, work: Path) -> "Result":
        """What this checkout gives."""
        if not (current := commit()):
            raise SystemExit("Figures name the commit that gave them. Measure in a git checkout.")
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        environment, printed = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)}, []
        for command in self.commands:
            print(f"$ {command}", file=sys.stderr)
            text = subprocess.check_output(command, shell=True, cwd=work, env=environment, text=True)
            printed += [text.strip()] * command.startswith("python -m experiments")
        if not printed:
            raise SystemExit("No command printed a table. End them with `python -m experiments.errors`.")
        return Result(self.commands, current, "\n\n".join(printed).splitlines())


def filled(page: str, folder: Path = FOLDER) -> str:
    """`librispeech/TABLE` names one of the tables of the benchmark beside Kaldi."""

    def figures(place: re.Match[str]) -> str:
        name, _, table = place[2].partition("/")
        file = folder / f"{name}.json"
        if table:
            text = librispeech_report.tables(librispeech_report.read_results(file))[table]
        else:
            text = Result.read(file).markdown()
        return f"{place[1]}\n{text}\n\n{place[3]}"

    return PLACE.sub(figures, page)


@app.command
def write() -> None:
    """Put the result files' figures on the pages."""
    for page in PAGES:
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
    steps = librispeech_report.read_results(FOLDER / "librispeech.json")["decode"]
    librispeech_report.plot(steps, FOLDER / "decoding.png")


@app.command
def measure(*names: str, data: Path, work: Path) -> None:
    """Run the commands of these result files again, and replace their figures.

    Parameters
    ----------
    names
        Of files in docs/figures, without .json.
    data
        The folder with the corpora.
    work
        The commands run here, where each corpus gets a link. Some need the models of earlier ones.
    """
    work.mkdir(parents=True, exist_ok=True)
    for corpus in filter(Path.is_dir, data.resolve().iterdir()):
        if not (work / corpus.name).exists():
            (work / corpus.name).symlink_to(corpus)
    for file in (FOLDER / f"{name}.json" for name in names):
        Result.read(file).repeated(work).write(file)
    write()


if __name__ == "__main__":
    app()
