"""Tables of results, and what they say of a paper's claims."""

import dataclasses
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from experiments.harness.study import Outcome, Tokens

SURE = 0.95  # A system is better if it is so in this share of resamplings.
Verdict = Literal["held", "failed", "within noise"]
Extra = Literal["iterations", "insertions", "seconds"]


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Gains are shares of the other system's errors."""

    against: str
    gain: float
    paper_gain: float | None
    probability_better: float
    interval: Sequence[float] | None = (
        None  # of the gain, from resampling both systems on the same utterances
    )

    @property
    def cell(self) -> str:
        interval = (
            " ({:.1f} to {:.1f})".format(*(100 * end for end in self.interval)) if self.interval else ""
        )
        return f"{self.gain:.1%}{interval}"


@dataclasses.dataclass(frozen=True)
class Row:
    """Errors are percentages."""

    system: str
    criterion: str  # the name of the class that trained it last
    paper: float | None
    gaussians: int
    errors: float
    interval: Sequence[float]
    insertions: float
    dev_errors: Sequence[float]  # by iteration, where 0 is the start of a stage that refines
    dev_tokens: str
    seconds: float  # in iterations, with their development errors
    comparison: Comparison | None


@dataclasses.dataclass(frozen=True)
class Claim:
    text: str
    comparison: Comparison
    verdict: Verdict


@dataclasses.dataclass
class Table:
    title: str
    tokens: Tokens
    extras: Sequence[Extra] = ()
    note: str = ""  # what a reader must know of the method
    rows: list[Row] = dataclasses.field(default_factory=list)
    claims: list[Claim] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self._outcomes: dict[str, tuple[Outcome, float | None]] = {}

    @classmethod
    def of(cls, saved: Mapping[str, Any]) -> "Table":
        def compared(fields: Mapping[str, Any]) -> Any:
            return {**fields, "comparison": fields["comparison"] and Comparison(**fields["comparison"])}

        rows, claims = map(compared, saved["rows"]), map(compared, saved["claims"])
        parsed = {"rows": [Row(**row) for row in rows], "claims": [Claim(**claim) for claim in claims]}
        return cls(**{**saved, **parsed})

    def add(
        self, name: str, outcome: Outcome, against: str | None = None, *, paper: float | None = None
    ) -> None:
        """`paper` is the paper's errors for such a system."""
        self._outcomes[name], (errors, gaussians, log) = (outcome, paper), outcome
        row = Row(
            name,
            log[-1].criterion,
            paper,
            gaussians,
            round(errors.rate, 2),
            [round(bound, 2) for bound in errors.interval],
            round(100 * errors.insertions / errors.words, 2),
            [round(iteration.dev_error, 2) for iteration in log if iteration.dev_error is not None],
            log[-1].dev_tokens,
            round(sum(iteration.seconds for iteration in log)),
            self._compare(name, against) if against else None,
        )
        self.rows.append(row)
        print(f"{self.title}: {name}: {errors}", file=sys.stderr, flush=True)

    def claim(self, text: str, system: str, against: str, *, level: bool = False) -> None:
        """That `system` makes fewer errors, or with `level`, no more.

        A gain that cannot be told from none has failed if its interval rules out the paper's.
        """
        found, verdict = self._compare(system, against), "within noise"
        same = self._outcomes[system][0].errors == self._outcomes[against][0].errors
        if found.probability_better <= 1 - SURE or (same and not level):
            verdict = "failed"
        elif found.probability_better >= SURE or level:
            verdict = "held"
        elif found.paper_gain and found.interval and found.interval[1] < found.paper_gain:
            verdict = "failed"
        self.claims.append(Claim(text, found, verdict))  # type: ignore[arg-type]

    def _compare(self, system: str, against: str) -> Comparison:
        (ours, paper), (theirs, base) = self._outcomes[system], self._outcomes[against]
        # A test without errors leaves nothing to gain. One error stands in for it.
        gain = (theirs.errors.rate - ours.errors.rate) / max(theirs.errors.rate, 100 / theirs.errors.words)
        paper_gain = round(1 - paper / base, 4) if paper and base else None
        probability = ours.errors.probability_better(theirs.errors)
        interval = [round(end, 4) for end in ours.errors.gain_interval(theirs.errors)]
        return Comparison(against, round(gain, 4), paper_gain, probability, interval)

    def markdown(self) -> str:
        def cells(row: Row) -> dict[str, str]:
            comparison, (low, high) = row.comparison, row.interval
            extras = {
                "insertions": ("insertions, %", f"{row.insertions:.1f}"),
                "iterations": (
                    f"dev {row.dev_tokens[:-1]} errors by iteration",
                    ", ".join(f"{error:.1f}" for error in row.dev_errors) if comparison else "",
                ),
                "seconds": ("seconds", f"{row.seconds:.0f}"),
            }
            return {
                "system": row.system,
                "Gaussians": f"{row.gaussians:,}",
                f"{self.tokens[:-1]} errors on test, %": f"{row.errors:.2f} ({low:.1f} to {high:.1f})",
                "against": comparison.against if comparison else "",
                "gain": comparison.cell if comparison else "",
                "P(better)": f"{comparison.probability_better:.2f}" if comparison else "",
                "the paper's errors, %": f"{row.paper:g}" if row.paper else "",
                "the paper's gain": _percent(comparison and comparison.paper_gain),
            } | dict(extras[name] for name in self.extras)

        return f"{self.note}\n\n{markdown(list(map(cells, self.rows)))}".lstrip()


def claims_markdown(claims: Sequence[Claim]) -> str:
    return markdown(
        [
            {
                "claim": claim.text,
                "the paper's gain": _percent(claim.comparison.paper_gain),
                "jhmm's": claim.comparison.cell,
                "P(better)": f"{claim.comparison.probability_better:.2f}",
                "verdict": claim.verdict,
            }
            for claim in claims
        ]
    )


def markdown(rows: Sequence[Mapping[str, str]]) -> str:
    """Columns that are empty throughout are left out."""
    order = dict.fromkeys(name for row in rows for name in row)
    names = [name for name in order if any(row.get(name) for row in rows)]
    lines = [names, ["---"] * len(names), *([row.get(name, "") for name in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _percent(share: Any) -> str:
    return "" if share is None else f"{share:.1%}"
