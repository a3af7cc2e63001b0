"""Cross-validated passes on lattices: each group of speakers is scored by Gaussians that have not heard it.

A large ML model fits its own training speakers about 3 nats a frame better than it fits new ones, so it makes
few errors on them, and not those that it will make in use. Each fold's statistics are therefore taken with
the model less what ML learnt from that fold. They then update the whole model.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jhmm.alignment.supervision import Supervision
from jhmm.criteria.batch import Batch
from jhmm.features.utterances import Utterance
from jhmm.model.acoustic import AcousticModel
from jhmm.model.mixtures import Mixtures
from jhmm.parallel.hosts import Hosts
from jhmm.parallel.spool import Spool
from jhmm.parallel.sums import Sum, summed
from jhmm.reporting import log, track
from jhmm.training.passes.aligned import SortedFrames
from jhmm.updates.pooled import PooledEM
from jhmm.updates.statistics import Moments, Statistics

FEWEST_SPEAKERS = 8  # With fewer, a fold is a group of utterances.
UNHEARD = 1.0  # nats a frame. A model that an ML pass would improve by more was not trained on this data.
Collect = Callable[[AcousticModel, Sequence[Batch]], tuple[Statistics, list[Any]]]


def assign_folds(utterances: Sequence[Utterance], count: int, hosts: Hosts) -> np.ndarray:
    """Each utterance's fold. The numbers mean the same in every process."""
    for keys in ([u.speaker for u in utterances], [u.id for u in utterances]):
        names = sorted(set().union(*hosts.gathered(set(keys))))
        if len(names) >= FEWEST_SPEAKERS:
            break
    folds = {name: place % count for place, name in enumerate(names)}
    return np.array([folds[key] for key in keys], int)


class _Fold(NamedTuple):
    rows: list[int]  # of this process's batches
    without: Mixtures  # after an ML pass over the other folds


class Folds(NamedTuple):
    """The batches by fold, and what ML makes of the data with and without each."""

    folds: Sequence[_Fold]
    whole: Mixtures
    hosts: Hosts

    @classmethod
    def of(
        cls,
        model: AcousticModel,
        batches: Sequence[Batch],
        utterances: Sequence[Utterance],
        numbers: np.ndarray,
        hosts: Hosts,
    ) -> "Folds | None":
        """None if there is nothing to take out of the model. No batch may have utterances of two folds."""
        rows = dict[int, list[int]]()
        for row, batch in enumerate(batches):
            rows.setdefault(int(numbers[jax.device_get(batch.index)[0]]), []).append(row)
        groups = [rows.get(number, []) for number in sorted(set().union(*hosts.gathered(set(rows))))]
        if len(groups) < 2:
            return None
        parts = Spool(_heard(model, _Chosen(batches, group), utterances, hosts) for group in groups)
        total = summed(parts)
        whole, info = PooledEM()(model, total)
        if float(info.gain) > UNHEARD * float(total.frames):
            log.info(
                "The model does not fit this data as its own training data, so no fold is left out of it."
            )
            return None
        folds = (
            _Fold(group, _without(model, total, part)) for group, part in zip(groups, parts, strict=True)
        )
        return cls(Spool(folds), whole.mixtures, hosts)

    def collect(
        self, collect: Collect, model: AcousticModel, batches: Sequence[Batch]
    ) -> tuple[Statistics, list[Any]]:
        """The statistics of all processes, and each batch's objectives. `collect` stays in this process."""
        total, objectives = Sum(), dict[int, Any]()
        for rows, without in track(self.folds, "Training", len(self.folds)):
            if rows:
                unheard = _shifted(model.mixtures, self.whole, without)
                statistics, found = collect(model.with_mixtures(unheard), _Chosen(batches, rows))
                total.add(_carried(statistics, unheard, model.mixtures))
                objectives.update(zip(rows, found, strict=True))
        return self.hosts.summed(total.total), [objectives[row] for row in range(len(batches))]


@dataclasses.dataclass(frozen=True)
class _Chosen(Sequence[Batch]):
    """Some of the batches, which stay where they are until they are read."""

    batches: Sequence[Batch]
    rows: Sequence[int]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self.batches[row] for row in self.rows[index]]
        return self.batches[self.rows[index]]


def _heard(
    model: AcousticModel, batches: Sequence[Batch], utterances: Sequence[Utterance], hosts: Hosts
) -> Statistics:
    """ML statistics, on the alignments that the lattices were marked with."""
    found, heard, backend = list[Supervision](), list[Utterance](), None
    for batch in batches:
        assert batch.labels
        backend = batch.backend
        for row, pdfs in zip(*jax.device_get((batch.index, batch.labels.pdfs)), strict=True):
            if row >= 0:
                heard.append(utterances[row])
                found.append(Supervision.of_path(pdfs, utterances[row].weight))
    return SortedFrames(found, heard, hosts, memory=0, backend=backend).statistics(model)


@jax.jit
def _without(model: AcousticModel, total: Statistics, part: Statistics) -> Mixtures:
    rest = jax.tree.map(operator.sub, total.support, part.support)
    rest = dataclasses.replace(rest, occupancy=jnp.maximum(rest.occupancy, 0))
    return PooledEM()(model, Statistics.of_gaussians(model, rest))[0].mixtures


_shifted = jax.jit(Mixtures.shifted)


@jax.jit
def _carried(statistics: Statistics, source: Mixtures, target: Mixtures) -> Statistics:
    """As if each frame lay as many standard deviations from the target's mean as from the source's."""
    means = target.means - target.centre[None]
    scale = jnp.exp((target.log_variances - source.log_variances) / 2)

    def carry(moments: Moments) -> Moments:
        centred = moments.about_means(source)
        count, first = centred.occupancy[:, None], scale * centred.first
        second = scale**2 * centred.second + means * (2 * first + count * means)
        return Moments(centred.occupancy, first + count * means, second)

    return dataclasses.replace(
        statistics, support=carry(statistics.support), opposition=carry(statistics.opposition)
    )
