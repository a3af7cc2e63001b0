"""One pass over the data, for each kind of update."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import optax

from jhmm.criteria.batch import Batch
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.ml import ML
from jhmm.data.spool import Spool
from jhmm.data.sums import Sum
from jhmm.data.workers import map_batches
from jhmm.model.acoustic import AcousticModel
from jhmm.reporting import log, track
from jhmm.search.recognizer import Recognizer
from jhmm.updates.conditional_gradient import ConditionalGradient
from jhmm.updates.edges import with_edges
from jhmm.updates.em import EM
from jhmm.updates.gradient import Descent, Loss, Offsets, batch_gradient, batch_loss
from jhmm.updates.preparation import survey
from jhmm.updates.statistics import Statistics, accumulate
from jhmm.updates.update import Update

AnyCriterion = TypeVar("AnyCriterion", bound=Criterion)
Rule = Update | Descent | ConditionalGradient


class PassResult(NamedTuple):
    model: AcousticModel
    objectives: list[np.ndarray]  # for each batch, each utterance's
    occupancy: np.ndarray | None = None
    floored: int = 0


Pass = Callable[[AcousticModel], PassResult]


def add_up(
    function: Callable[[Batch], tuple[Any, Any]],
    batches: Iterable[Batch],
    description: str | None = "Training",
    count: int | None = None,
) -> tuple[Any, list[Any]]:
    """The sum of each batch's first result, and a list of the second ones."""
    total, rest = Sum(), []
    for term, own in map_batches(function, batches, description, count):
        total.add(term)
        rest.append(own)
    return total.result(), rest


def collect(
    criterion: Criterion, model: AcousticModel, batches: Sequence[Batch]
) -> tuple[Statistics, list[np.ndarray]]:
    """The statistics of all batches, and each batch's objectives."""
    sliding = with_edges(criterion, model, batches)
    return add_up(functools.partial(accumulate, criterion, model), sliding, count=len(batches))


def prepare(
    criterion: AnyCriterion, model: AcousticModel | Recognizer, batches: Sequence[Batch]
) -> tuple[AnyCriterion, Sequence[Batch]]:
    """Fix what a criterion holds fixed during an update, for this model. Call it before each one.

    MARS, MCMI and MDE need it, and so do the windows of long recordings. All else comes back unchanged.
    """
    acoustic = model.acoustic if isinstance(model, Recognizer) else model
    criterion = _settle(criterion, acoustic, batches)
    if not criterion.needs_preparing:
        return criterion, Spool(with_edges(criterion, acoustic, batches))
    summary, batches = survey_all(criterion, acoustic, batches)
    return criterion.calibrate(summary), batches


def _settle(criterion: AnyCriterion, model: AcousticModel, batches: Sequence[Batch]) -> AnyCriterion:
    while not criterion.settled:
        criterion = criterion.calibrate(survey_all(criterion, model, batches)[0])
    return criterion


def survey_all(
    criterion: Criterion, model: AcousticModel, batches: Sequence[Batch]
) -> tuple[Any, Sequence[Batch]]:
    """The criterion's summary of all batches, and the batches with what it holds for each."""
    bare = (dataclasses.replace(batch, held=None) for batch in with_edges(criterion, model, batches))
    total, (ahead, behind) = Sum(), itertools.tee(bare)
    results = map_batches(functools.partial(survey, criterion, model), ahead, "Preparing", len(batches))

    def holding() -> Iterator[Batch]:
        for (held, summary), batch in zip(results, behind, strict=True):
            total.add(summary)
            yield dataclasses.replace(batch, held=jax.device_put(held))

    batches = Spool(holding())
    return total.result(), batches


def make_pass(
    criterion: Criterion, rule: Rule, batches: Sequence[Batch], start: AcousticModel, seed: int
) -> Pass:
    criterion = _settle(criterion, start, batches)
    if isinstance(rule, Descent):
        return _DescentPass(criterion, rule, batches, start, seed)
    run: Any = _conditional_gradient if isinstance(rule, ConditionalGradient) else _closed_form
    return functools.partial(run, criterion, rule, batches)


def _closed_form(
    criterion: Criterion, update: Update, batches: Sequence[Batch], model: AcousticModel
) -> PassResult:
    if criterion.needs_preparing:
        criterion, batches = prepare(criterion, model, batches)
        statistics, objectives = add_up(functools.partial(accumulate, criterion, model), batches)
    else:
        statistics, objectives = collect(criterion, model, batches)
    model, info = update(model, statistics)
    return PassResult(model, objectives, np.asarray(statistics.support.occupancy), int(info.floored))


def _conditional_gradient(
    criterion: Criterion, rule: ConditionalGradient, batches: Sequence[Batch], model: AcousticModel
) -> PassResult:
    criterion, prepared = prepare(criterion, model, batches)
    loss, objectives = add_up(
        functools.partial(batch_gradient, criterion, model, Offsets.zeros(model)), prepared
    )

    def loss_at(offsets: Offsets) -> float:
        return float(
            add_up(functools.partial(batch_loss, criterion, model, offsets), prepared, "Step size")[0].total
        )

    stepped = rule.step(model, float(loss.total), loss.gradient, loss_at)
    if stepped is None:
        log.info("No step met Armijo's rule, so the dimension weights stay as they were.")
    new = stepped or model
    if rule.reestimate:
        new, _ = EM(parameters=("means", "mixture_weights"))(new, collect(ML(), new, batches)[0])
    return PassResult(new, objectives)


class _DescentPass:
    """Each call goes on from where the last one ended, with the batches in a new order."""

    def __init__(
        self, criterion: Criterion, rule: Descent, batches: Sequence[Batch], start: AcousticModel, seed: int
    ) -> None:
        self.criterion, self.rule, self.batches, self.start = criterion, rule, batches, start
        self.offsets, self.random = Offsets.zeros(start), np.random.default_rng(seed)
        self.optimiser = optax.with_extra_args_support(rule.optimiser)
        self.state = self.optimiser.init(self.offsets)

    def __call__(self, model: AcousticModel) -> PassResult:
        criterion, batches = prepare(self.criterion, model, self.batches)
        order, size = self.random.permutation(len(batches)), self.rule.batches_per_step or len(batches)
        groups, mean = np.array_split(order, max(len(order) // size, 1)), self.offsets
        objectives: dict[int, np.ndarray] = {}
        first = len(groups) // 2 if self.rule.average else len(groups) - 1
        for step, group in enumerate(track(groups, "Training")):
            objectives.update(
                zip(group, self._step(criterion, [batches[index] for index in group]), strict=True)
            )
            mean = optax.incremental_update(self.offsets, mean, 1 / max(step - first + 1, 1))
        return PassResult(mean.apply(self.start), [objectives[index] for index in range(len(batches))])

    def _step(self, criterion: Criterion, batches: Sequence[Batch]) -> list[np.ndarray]:
        loss: Loss
        loss, objectives = add_up(
            functools.partial(batch_gradient, criterion, self.start, self.offsets), batches, None
        )
        size, parameters = float(loss.size) or 1.0, self.rule.parameters
        gradient = jax.tree.map(lambda array: array / size, loss.gradient).only(parameters)

        def loss_at(offsets: Offsets) -> Any:
            return (
                sum(
                    batch_loss(criterion, self.start, offsets.only(parameters), batch)[0].total
                    for batch in batches
                )
                / size
            )

        # Line searches ask for the loss, and `gpd` for the start. Other optimisers ignore them.
        extras = {"value": loss.total / size, "grad": gradient, "value_fn": loss_at, "start": self.start}
        with jax.numpy_dtype_promotion("standard"):  # optax needs it
            steps, self.state = self.optimiser.update(gradient, self.state, self.offsets, **extras)
        self.offsets = optax.apply_updates(self.offsets, steps.only(parameters))
        return objectives
