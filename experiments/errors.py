"""A table of several models' word errors, and of what each gains on another.

python -m experiments.errors CORPUS ml mmi:ml
"""

import contextlib
import io
import json
from pathlib import Path
from typing import Any

import cyclopts

from experiments.harness.tables import Comparison, markdown
from jhmm.cli.main import main as command_line


def report(*arguments: str | Path) -> Any:
    with contextlib.redirect_stdout(printed := io.StringIO()):
        command_line([*map(str, arguments), "--json"])
    return json.loads(printed.getvalue())


def row(corpus: Path, system: str) -> dict[str, str]:
    model, _, other = system.partition(":")
    errors = report("score", corpus, f"{model}.hyp", *["--against", f"{other}.hyp"] * bool(other))
    cells = {
        "model": f"`{model}`",
        "Gaussians": f"{report('info', model)['gaussians']:,}",
        "word errors on test, %": "{rate:.2f} ({interval[0]:.1f} to {interval[1]:.1f})".format(**errors),
    }
    if other:
        gain = 1 - errors["rate"] / errors["against"]["rate"]
        found = Comparison(other, gain, None, errors["probability_better"], errors["gain_interval"])
        cells |= {"against": f"`{other}`", "gain": found.cell, "P(better)": f"{found.probability_better:.2f}"}
    return cells


def main(corpus: Path, /, *systems: str) -> None:
    """A system is a model's folder, with hypotheses in MODEL.hyp. MODEL:OTHER compares it with OTHER."""
    print(markdown([row(corpus, system) for system in systems]))


if __name__ == "__main__":
    cyclopts.run(main)
