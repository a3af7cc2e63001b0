"""One pass over the data, for each kind of update."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from jhmm.criteria.batch import Batch
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.ml import ML
from jhmm.errors import require
from jhmm.model.acoustic import AcousticModel
from jhmm.model.packed import Packed
from jhmm.parallel.spool import Spool
from jhmm.parallel.workers import map_batches
from jhmm.recognizer import Recognizer
from jhmm.reporting import log, track
from jhmm.training.passes.devices import ONE, Devices, Resident, Running, Sweep, backend_of
from jhmm.training.passes.folds import Folds
from jhmm.training.passes.minibatches import Minibatches
from jhmm.updates.conditional_gradient import ConditionalGradient
from jhmm.updates.edges import with_edges
from jhmm.updates.em import EM
from jhmm.updates.gradient import Descent, Loss, Offsets, batch_gradient, batch_loss
from jhmm.updates.preparation import survey
from jhmm.updates.statistics import Statistics, Tally, add_batch, mixture_scores
from jhmm.updates.update import Update

AnyCriterion = TypeVar("AnyCriterion", bound=Criterion)
Rule = Update | Descent | ConditionalGradient
GAUSSIANS_PER_BATCH, MOST_SHARING = 2000, 8  # A larger model's small batches share a tally, up to so many.


class PassResult(NamedTuple):
    model: AcousticModel
    objectives: list[np.ndarray]  # for each batch, each utterance's
    occupancy: Any = None  # Like the objectives, these two are on the device until `to_host`.
    floored: Any = 0

    def to_host(self, devices: Devices) -> "PassResult":
        """A pass's one transfer to the host. With several devices the model comes too, to untie it."""
        arrays, rest = eqx.partition(self.model, lambda leaf: devices.several and eqx.is_array(leaf))
        arrays, objectives, occupancy, floored = jax.device_get((arrays, *self[1:]))
        return PassResult(eqx.combine(jax.device_put(arrays), rest), objectives, occupancy, int(floored))


@dataclasses.dataclass
class Pass:
    """`state` is a pytree with all that one call leaves for the next."""

    run: Callable[[AcousticModel, Any], tuple[PassResult, Any]]
    state: Any = ()

    def __call__(self, model: AcousticModel) -> PassResult:
        result, self.state = self.run(model, self.state)
        return result


def add_up(
    sweep: Sweep, batches: Sequence[Batch], description: str | None = "Training"
) -> tuple[Any, list[Any]]:
    """The sum of each batch's first result, and a list of the second ones. All stay on the devices."""
    rest = list(sweep(batches, description, len(batches)))
    return sweep.total(), rest


def collect(
    criterion: Criterion, model: AcousticModel, batches: Sequence[Batch], devices: Devices = ONE
) -> tuple[Statistics, list[np.ndarray]]:
    """The statistics of all batches, and each batch's objectives."""
    statistics, objectives = _collect(criterion, model, batches, devices)
    return statistics, jax.device_get(objectives)


def _collect(
    criterion: Criterion,
    model: AcousticModel,
    batches: Sequence[Batch],
    devices: Devices,
    description: str | None = "Training",
) -> tuple[Statistics, list[Any]]:
    first = batches[:1]
    backend, packed = backend_of(first), first[0].pack(model.mixtures) if first else Packed.of(model.mixtures)

    def scored(batch: Batch) -> Batch:
        """Windows slide one after another, so they are scored ahead, and once for that and the statistics."""
        return dataclasses.replace(batch, scores=mixture_scores(criterion, packed, batch))

    def slid() -> Iterator[Batch]:
        for windows, run in itertools.groupby(batches, lambda batch: batch.windows is not None):
            if windows and not criterion.needs_preparing:  # Preparing has slid them.
                ahead = map_batches(scored, run, None, finish=jax.block_until_ready, threads=backend.threads)
                yield from with_edges(criterion, model, ahead)
            else:
                yield from run

    sharing = int(np.clip(len(packed.pdf) // GAUSSIANS_PER_BATCH, 1, MOST_SHARING))
    sharing = 1 if backend.large_batches else sharing
    running = Running(functools.partial(Tally.empty, criterion, model), sharing)
    sweep = Sweep(devices, add_batch, criterion, model, packed, running=running)
    objectives = list(sweep(slid(), description, len(batches)))
    return sweep.total().statistics(), objectives


def prepare(
    criterion: AnyCriterion, model: AcousticModel | Recognizer, batches: Sequence[Batch]
) -> tuple[AnyCriterion, Sequence[Batch]]:
    """Fix what a criterion holds fixed during an update, for this model. Call it before each one.

    MARS, MCMI and MDE need it, and so do the windows of long recordings. All else comes back unchanged.

    Args:
        criterion: the one to train with.
        model: as it is before the update.
        batches: all of them, from `make_batches`.

    Returns:
        The criterion, calibrated on the batches, and the batches with what it holds for each.
    """
    return _prepare(criterion, model.acoustic if isinstance(model, Recognizer) else model, batches, ONE)


def _prepare(
    criterion: AnyCriterion, acoustic: AcousticModel, batches: Sequence[Batch], devices: Devices
) -> tuple[AnyCriterion, Sequence[Batch]]:
    criterion = _settle(criterion, acoustic, batches, devices)
    if not criterion.needs_preparing:
        return criterion, Spool(with_edges(criterion, acoustic, batches), _room(batches, devices))
    summary, batches = survey_all(criterion, acoustic, batches, devices)
    return criterion.calibrate(summary), batches


def _settle(
    criterion: AnyCriterion, model: AcousticModel, batches: Sequence[Batch], devices: Devices
) -> AnyCriterion:
    while not criterion.settled:
        criterion = criterion.calibrate(survey_all(criterion, model, batches, devices)[0])
    return criterion


def survey_all(
    criterion: Criterion, model: AcousticModel, batches: Sequence[Batch], devices: Devices = ONE
) -> tuple[Any, Sequence[Batch]]:
    """The criterion's summary of all batches, and the batches with what it holds for each."""
    bare = (dataclasses.replace(batch, held=None) for batch in with_edges(criterion, model, batches))
    sweep, (ahead, behind) = Sweep(devices, _survey, criterion, model), itertools.tee(bare)
    results = zip(sweep(ahead, "Preparing", len(batches)), behind, strict=True)
    batches = Spool(
        (dataclasses.replace(batch, held=held) for held, batch in results), _room(batches, devices)
    )
    return jax.device_get(sweep.total()), batches


def _room(batches: Sequence[Batch], devices: Devices) -> int:
    """The bytes of prepared batches that stay on the devices. They share most arrays with the originals."""
    return backend_of(batches).kept_bytes * devices.count


def _survey(criterion: Criterion, model: AcousticModel, batch: Batch) -> tuple[Any, Any]:
    return survey(criterion, model, batch)[::-1]


def make_pass(
    criterion: Criterion,
    rule: Rule,
    batches: Sequence[Batch],
    start: AcousticModel,
    seed: int,
    devices: Devices = ONE,
    folds: Folds | None = None,
) -> Pass:
    """`folds` are for a closed-form update."""
    criterion = _settle(criterion, start, batches, devices)
    if isinstance(rule, Descent):
        descent, offsets = _Descent(criterion, rule, batches, start, seed, devices), Offsets.zeros(start)
        return Pass(descent, _Progress(offsets, descent.optimiser.init(offsets), np.int32(0)))
    batches = Resident(batches, devices)
    conditional = isinstance(rule, ConditionalGradient)
    run: Any = _conditional_gradient if conditional else functools.partial(_closed_form, folds=folds)
    return Pass(lambda model, state: (run(criterion, rule, batches, model, devices).to_host(devices), state))


def _closed_form(
    criterion: Criterion,
    update: Update,
    batches: Sequence[Batch],
    model: AcousticModel,
    devices: Devices,
    folds: Folds | None,
) -> PassResult:
    if criterion.needs_preparing:
        criterion, batches = _prepare(criterion, model, batches, devices)
    if folds:
        local = functools.partial(_collect, criterion, devices=Devices(devices.count), description=None)
        statistics, objectives = folds.collect(local, model, batches)
    else:
        statistics, objectives = _collect(criterion, model, batches, devices)
    model, info = update(model, statistics)
    return PassResult(model, objectives, statistics.support.occupancy, info.floored)


def _conditional_gradient(
    criterion: Criterion,
    rule: ConditionalGradient,
    batches: Sequence[Batch],
    model: AcousticModel,
    devices: Devices,
) -> PassResult:
    criterion, prepared = _prepare(criterion, model, batches, devices)
    loss, objectives = add_up(
        Sweep(devices, batch_gradient, criterion, model, Offsets.zeros(model)), prepared
    )

    def loss_at(offsets: Offsets) -> float:
        return float(
            add_up(Sweep(devices, batch_loss, criterion, model, offsets), prepared, "Step size")[0].total
        )

    stepped = rule.step(model, float(loss.total), loss.gradient, loss_at)
    if stepped is None:
        log.info("No step met Armijo's rule, so the dimension weights stay as they were.")
    new = stepped or model
    if rule.reestimate:
        new, _ = EM(parameters=("means", "mixture_weights"))(new, _collect(ML(), new, batches, devices)[0])
    return PassResult(new, objectives)


class _Progress(NamedTuple):
    offsets: Offsets
    optimiser: Any
    passes: Any  # which, with the seed, give the next order of the batches


class _Descent:
    """Each call goes on from where the last one ended, with the batches in a new order."""

    def __init__(
        self,
        criterion: Criterion,
        rule: Descent,
        batches: Sequence[Batch],
        start: AcousticModel,
        seed: int,
        devices: Devices,
    ) -> None:
        self.devices = devices
        self.criterion, self.rule, self.start, self.seed = criterion, rule, start, seed
        self.optimiser = optax.with_extra_args_support(rule.optimiser)
        self.minibatches = Minibatches(batches, rule.batches_per_step, devices)

    def __call__(self, model: AcousticModel, state: _Progress) -> tuple[PassResult, _Progress]:
        criterion, batches, steps = self.criterion, self.minibatches.batches, self.minibatches.steps
        if criterion.needs_preparing or self.minibatches.has_windows:
            criterion, batches = _prepare(criterion, model, batches, self.devices)
        random, passes = np.random.default_rng(self.seed), int(state.passes) + 1
        for _ in range(passes):
            order = random.permutation(len(batches))
        state = state._replace(offsets=self.devices.on_first(state.offsets))
        objectives, mean = dict[int, Any](), state.offsets
        first = steps // 2 if self.rule.average else steps - 1
        for step, group in enumerate(track(np.array_split(order, steps), "Training")):
            chosen = batches if steps == 1 else [batches[index] for index in sorted(group)]
            loss, found = add_up(
                Sweep(self.devices, batch_gradient, criterion, self.start, state.offsets), chosen, None
            )
            objectives.update(zip(sorted(group), found, strict=True))
            # Optimisers make Python numbers into arrays, once a step, and mix their types.
            with jax.transfer_guard("allow"), jax.numpy_dtype_promotion("standard"):
                state = self._step(criterion, chosen, loss, state)
                mean = optax.incremental_update(state.offsets, mean, 1 / max(step - first + 1, 1))
        result = PassResult(mean.apply(self.start), [objectives[index] for index in range(len(batches))])
        result = result.to_host(self.devices)
        result = result._replace(objectives=self.minibatches.rejoin(result.objectives))
        return result, state._replace(passes=np.int32(passes))

    def _step(
        self, criterion: Criterion, batches: Sequence[Batch], loss: Loss, state: _Progress
    ) -> _Progress:
        size, parameters = jnp.where(loss.size == 0, 1, loss.size), self.rule.parameters
        gradient = jax.tree.map(lambda array: array / size, loss.gradient).only(parameters)

        def loss_at(offsets: Offsets, start: AcousticModel = self.start) -> Any:
            """It names `start`, since optax's zoom search refuses an extra that the loss does not take."""
            require(
                self.devices.hosts.count == 1,
                "A line search runs in one process only. Use another optimiser.",
            )
            with jax.ensure_compile_time_eval():  # The search is traced, and runs on one device.
                nearby = list(map(self.devices.on_first, batches))
            losses = (batch_loss(criterion, start, offsets.only(parameters), batch) for batch in nearby)
            return sum(part.total for part, _ in losses) / size

        # Line searches ask for the loss, and `gpd` for the start. Other optimisers ignore them.
        extras = {"value": loss.total / size, "grad": gradient, "value_fn": loss_at, "start": self.start}
        steps, new = self.optimiser.update(gradient, state.optimiser, state.offsets, **extras)
        return state._replace(
            offsets=optax.apply_updates(state.offsets, steps.only(parameters)), optimiser=new
        )
