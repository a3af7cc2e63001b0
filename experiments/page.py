"""Put the results of full runs into the manual, and write its page from all the results that are there.

python -m experiments.page WORK
"""

import shutil
from pathlib import Path

import cyclopts

from experiments.harness.report import Report

FOLDER = Path(__file__).parents[1] / "docs" / "papers"
SCRIPTS = (
    "woodland_povey",
    "tyagi",
    "wolfertstetter_ruske",
    "omar_ramaswamy",
    "sliding_window",
    "chesta_laface_nigra",
    "criteria",
)
INTRODUCTION = """\
# The papers' claims

This page sets each of the five papers' tables beside jhmm's own, and says whether its claims held.
[The scripts](../experiments.md) make the result files, and their page says what the verdicts mean.
`python -m experiments.page` writes this page from those files.
The corpora are far smaller than most of the papers', so compare gains, not errors.
Brackets have 95% bootstrap intervals over utterances, and seconds are of two CPU cores.
Each section names its corpus. LibriSpeech's test set has 10,022 words, and can confirm a gain of about 2%.
AN4 serves for whole-word models. Its test set has 773 words, so it can confirm only gains of about 10%.
Of so many verdicts one or two may be chance. [Results](../results.md) has the criteria on speechocean too.
"""


def page(folder: Path) -> str:
    blocks = [INTRODUCTION]
    if missing := [f"`{name}`" for name in SCRIPTS if not (folder / f"{name}.json").exists()]:
        blocks.append(f"Not run in full: {', '.join(missing)}.\n")
    for file in (path for name in SCRIPTS if (path := folder / f"{name}.json").exists()):
        blocks.append((report := Report.read(file)).markdown())
        blocks += [f"![These tables as plots]({file.stem}.png)\n"] * bool(report.tables)
    return "\n".join(blocks)


def main(work: Path | None = None, /, *, folder: Path = FOLDER) -> None:
    """WORK is the scripts' working folder. Of several runs of a script, the latest counts."""
    files = (path for name in SCRIPTS for path in (work.glob(f"*/results/{name}.json") if work else ()))
    folder.mkdir(parents=True, exist_ok=True)
    for file in sorted(files, key=lambda path: path.stat().st_mtime):
        if not (report := Report.read(file)).quick:
            plots = [plot for plot in file.parent.glob("*.png") if f"({plot.name})" in report.markdown()]
            for path in (file, *plots):
                shutil.copy(path, folder)
    for file in folder.glob("*.json"):
        Report.read(file).draw(folder)
    (folder / "index.md").write_text(page(folder))


if __name__ == "__main__":
    cyclopts.run(main)
