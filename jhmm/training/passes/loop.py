"""The training loop: passes, mixture growth, development errors, and the choice of what to keep."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jhmm.alignment.references import NO_PATH
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.settings import jit_over_settings
from jhmm.errors import require
from jhmm.graphs.search_settings import SearchWeights
from jhmm.model.acoustic import AcousticModel
from jhmm.parallel.workers import meanwhile
from jhmm.recognition.segmentation import SegmentSet
from jhmm.recognition.tuning import DevSet
from jhmm.recognizer import Iteration
from jhmm.reporting import log
from jhmm.training.data import TrainingData
from jhmm.training.passes.batching import Batcher
from jhmm.training.passes.rules import PassResult, Rule, make_pass
from jhmm.training.recipe import Keep
from jhmm.training.runtime import Session
from jhmm.updates.splitting import Sharing, split_mixtures

WATCHED, FEW = 5, 20  # Growing mixtures are decoded after one iteration in so many, unless there are few.
ROUNDING = 1e-5  # a relative fall in the objective that float32 can explain

_sizes = jit_over_settings(Criterion.sizes)


def require_finite(model: AcousticModel, step: str) -> None:
    require(
        all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model) if eqx.is_inexact_array(leaf)),
        f"{step} made parameters that are not finite. Take smaller steps.",
    )


@dataclasses.dataclass
class Iterations:
    """Iterations of one criterion and one update."""

    name: str
    criterion: Criterion
    rule: Rule
    batcher: Batcher
    data: TrainingData
    dev: DevSet | SegmentSet | None
    dev_tokens: str
    weights: SearchWeights
    seed: int
    session: Session
    report: Callable[[Iteration, AcousticModel], None]

    def grow(
        self, model: AcousticModel, sizes: Sequence[int], fixed: Mapping[int, int], sharing: Sharing
    ) -> tuple[AcousticModel, list[Iteration]]:
        """One iteration for each number of Gaussians in `sizes`. The last model is kept.

        `fixed` and `sharing` are as in `split_mixtures`. Long recordings are aligned anew on the way.
        """
        model = model.with_mixtures(model.mixtures.with_slots(max(*sizes, len(model.mixtures.pdf))))
        lines: list[Iteration] = []
        occupancy, last = None, 2 * len(sizes) // 3
        for number, size in enumerate(sizes):
            long = self.batcher.long
            due = long and (number in (last // 3, last) or (number < last and long.gaining))
            if any(self.session.hosts.gathered(bool(due))) or not number:
                self._batch(model, final=number == last)
            if occupancy is not None and size > model.mixtures.num_gaussians:
                seed = self.seed + len(lines)
                model = model.with_mixtures(
                    split_mixtures(model.mixtures, occupancy, size, seed=seed, fixed=fixed, sharing=sharing)
                )
            watched = (len(sizes) - 1 - number) % WATCHED == 0 or len(sizes) < FEW
            early = (
                self.dev
                and not (number or watched)
                and functools.partial(self.dev.errors, model, [self.weights])
            )
            with meanwhile(early) if early else contextlib.nullcontext():  # Both compile, each on a core.
                model, occupancy = self._iterate(model, lines, retune=False, watched=watched)
        lines[-1] = dataclasses.replace(lines[-1], kept=True)
        return model.with_mixtures(model.mixtures.with_slots()), lines

    def refine(
        self, model: AcousticModel, iterations: int, keep: Keep
    ) -> tuple[AcousticModel, list[Iteration]]:
        """The best model has the fewest development errors. Without such data it is the last."""
        lines: list[Iteration] = []
        self._batch(model, final=True)
        if self.dev:
            self._iterate(model, lines, retune=True, trains=False)
        best, best_model, best_weights = 0, model, self.weights
        for _ in range(iterations):
            model = self._iterate(model, lines, retune=True)[0]
            if keep == "last" or (lines[-1].dev_error or 0) <= (lines[best].dev_error or 0):
                best, best_model, best_weights = len(lines) - 1, model, self.weights
        lines[best], self.weights = dataclasses.replace(lines[best], kept=True), best_weights
        if self.dev and min(line.dev_error or 0 for line in lines) == lines[0].dev_error:
            equal = f"iteration {best}, which equals it" if best else "the starting model"
            kept = "the last iteration, as asked" if keep == "last" else equal
            log.warning(
                "No %s iteration beat the starting model on development data. Keeping %s.", self.name, kept
            )
        elif self.dev and keep == "best":
            log.info("Keeping iteration %d, the best on development data.", best)
        return best_model, lines

    def _batch(self, model: AcousticModel, *, final: bool) -> None:
        self.batches = self.data.tally.accept(self.batcher.batches(model, final=final))
        self.run_pass = make_pass(
            self.criterion,
            self.rule,
            self.batches,
            model,
            self.seed,
            self.session.devices,
            self.batcher.folds(model),
        )
        self.fresh = True
        rows = [
            (b.index.tolist(), b.weight.tolist(), _sizes(self.criterion, b).tolist()) for b in self.batches
        ]
        self.index, self.shares, self.sizes = map(np.concatenate, zip(*rows, strict=True))

    def _iterate(
        self,
        model: AcousticModel,
        lines: list[Iteration],
        *,
        retune: bool,
        trains: bool = True,
        watched: bool = True,
    ) -> tuple[AcousticModel, np.ndarray]:
        """The new model and its Gaussians' occupancy. Without `trains`, the model is only measured."""
        number, nothing = (
            (lines[-1].number if lines else 0) + trains,
            np.zeros(len(model.mixtures.pdf), np.float32),
        )

        def compute() -> tuple[Any, list[Any]]:
            started, result = time.perf_counter(), self.run_pass(model) if trains else PassResult(model, [])
            require_finite(result.model, f"{self.name} iteration {number}")
            objective, weights, error = self._objective(result) if trains else None, self.weights, None
            if self.dev and retune:
                weights, error = self.dev.tune(result.model, weights)
            elif self.dev and watched:
                [error] = self.dev.errors(result.model, [weights])
            gaussians, seconds = result.model.mixtures.num_gaussians, time.perf_counter() - started
            line = Iteration(
                self.name, number, gaussians, objective, error, self.dev_tokens, seconds, result.floored
            )
            arrays = (
                result.model,
                nothing if result.occupancy is None else result.occupancy,
                self.run_pass.state,
            )
            return arrays, [dataclasses.asdict(line), dataclasses.asdict(weights)]

        arrays, (line, weights) = self.session.checkpoints.arrays(
            self.name, (model, nothing, self.run_pass.state), compute
        )
        new, occupancy, self.run_pass.state = arrays
        self.weights = SearchWeights(**weights)
        lines.append(Iteration(**line))
        self.report(lines[-1], new)
        # Splitting may lower the objective, and preparing or aligning anew changes what it measures.
        if (
            len(lines) > 1
            and not self.fresh
            and lines[-2].gaussians == lines[-1].gaussians
            and not self.criterion.needs_preparing
        ):
            before, after = lines[-2].objective, lines[-1].objective
            if before is not None and after is not None and after < before - ROUNDING * max(1, abs(before)):
                log.warning(
                    "The %s objective fell from %.5f to %.5f. This is not convergence.",
                    self.name,
                    before,
                    after,
                )
        self.fresh = not trains
        return new, np.asarray(occupancy)

    def _objective(self, result: PassResult) -> float:
        """The objective's mean. Utterances that had no path are left out."""
        objectives = np.concatenate(result.objectives, dtype=float)
        found = np.isfinite(objectives)
        self.data.tally.settle({self.batcher.utterances[lost].id: NO_PATH for lost in self.index[~found]})
        sums = self.session.hosts.gathered((self.shares[found] @ objectives[found], self.sizes[found].sum()))
        total, size = np.sum(sums, 0)
        return float(total / (size or 1))
