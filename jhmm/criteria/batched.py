"""Apply a criterion, which knows one utterance, to a batch: check the batch, narrow it, and map over it."""

import dataclasses
import math
import numbers
from typing import TYPE_CHECKING, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jhmm.criteria.batch import Batch
from jhmm.criteria.weights import ReferenceSearch
from jhmm.errors import require

if TYPE_CHECKING:
    from jhmm.criteria.criterion import Criterion

PerUtterance = Float[Array, " utterance"]


class Scorer(Protocol):
    """Any emission model, with the transitions of the units that it scores."""

    @property
    def log_transitions(self) -> Float[Array, " transition"]: ...

    def scores(self, frames: Float[Array, "frame dim"]) -> Float[Array, "frame pdf"]: ...


def check(criterion: "Criterion", batch: Batch, *, prepared: bool) -> None:
    name, wanted = type(criterion).__name__, criterion.rivals_needed
    found = None if batch.competitors is None else "units" if batch.segments else "sentences"
    require(wanted in (None, found), f"These batches do not suit {name}. Pass it to make_batches.")
    require(
        batch.windows is None or batch.edges is not None,
        "These windows of a long recording have no edges yet. Use the batches that prepare returns.",
    )
    require(
        not prepared or batch.held is not None or not _overrides(criterion, "hold"),
        f"{name} must see the data first. Use the criterion and the batches that prepare returns.",
    )


def needs_preparing(criterion: "Criterion") -> bool:
    return _overrides(criterion, "hold") or _overrides(criterion, "summarise")


def narrow(criterion: "Criterion", batch: Batch) -> Batch:
    """The batch with `columns` only if they may be used, and then narrowed to them."""
    allowed = criterion.follows_graphs and not needs_preparing(criterion)
    return batch.narrowed() if allowed else dataclasses.replace(batch, columns=None)


def reads_reference_only(criterion: "Criterion") -> bool:
    return not (criterion.discriminative or criterion.rivals_needed)


def wanted_pdfs(criterion: "Criterion", batch: Batch, num_pdfs: int) -> Bool[Array, "utterance *block pdf"]:
    num_pdfs = num_pdfs if batch.columns is None else batch.columns.shape[1]
    if batch.lattices and (criterion.follows_graphs or criterion._stays_in_lattices):
        return batch.active_pdfs(num_pdfs)
    return batch.reference_pdfs(num_pdfs) | (not reads_reference_only(criterion))


def surveyed_pdfs(criterion: "Criterion", batch: Batch, num_pdfs: int) -> Array | None:
    """Those that `hold` and `summarise` want, or None for all."""
    return batch.active_pdfs(num_pdfs) if batch.lattices and criterion._stays_in_lattices else None


def requested_search(criterion: "Criterion") -> ReferenceSearch | None:
    """The criterion's `reference_search`, unless it inherits `pruned_weights` written for other weights."""
    author = _definers(criterion, "pruned_weights")[0]
    replaced = (_definers(criterion, name)[0] for name in ("objective", "weights", "gradient_scale"))
    return criterion.reference_search if all(issubclass(author, kind) for kind in replaced) else None


def wants_pruning(criterion: "Criterion") -> bool:
    search = requested_search(criterion)
    return search is not None and not (isinstance(search.beam, numbers.Real) and search.beam == math.inf)


def objectives(criterion: "Criterion", model: Scorer, batch: Batch) -> PerUtterance:
    return criterion.evaluate(jax.vmap(model.scores)(batch.frames), model.log_transitions, batch)


def evaluate(
    criterion: "Criterion", scores: Float[Array, "utterance frame pdf"], log_transitions: Array, batch: Batch
) -> PerUtterance:
    criterion.check(batch)
    # A row of padding has the first row's graphs. Without frames it would have no path, and a function of its
    # score of -inf could put NaN into the gradient that all rows share.
    batch = dataclasses.replace(batch, length=jnp.where(batch.index < 0, batch.length[0], batch.length))
    values = batch.with_transitions(log_transitions).map(criterion.objective, scores)
    return jnp.where(batch.weight > 0, jnp.where(jnp.isfinite(values), values, -jnp.inf), 0)


def sizes(criterion: "Criterion", batch: Batch) -> PerUtterance:
    return batch.weight * jnp.asarray(batch.map(criterion.size), batch.weight.dtype)


def loss(criterion: "Criterion", model: Scorer, batch: Batch) -> Scalar:
    total, size = (batch.weight * criterion.objectives(model, batch)).sum(), criterion.sizes(batch).sum()
    return -total / jnp.where(size > 0, size, 1)


def _definers(criterion: "Criterion", member: str) -> list[type]:
    """The classes that define a member, from the one in force to `Criterion`."""
    return [kind for kind in type(criterion).__mro__ if member in vars(kind)]


def _overrides(criterion: "Criterion", member: str) -> bool:
    return getattr(type(criterion), member) is not getattr(_definers(criterion, member)[-1], member)
