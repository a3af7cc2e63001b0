"""The look at the data that some criteria need before each update."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jhmm.criteria.batch import Batch
from jhmm.criteria.batched import surveyed_pdfs
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.settings import jit_over_settings
from jhmm.model.acoustic import AcousticModel


@jit_over_settings
def survey(criterion: Criterion, model: AcousticModel, batch: Batch) -> tuple[Any, Any]:
    """What the criterion holds for each utterance, and the batch's share of its summary."""
    criterion.check(batch, prepared=False)
    wanted = surveyed_pdfs(criterion, batch, model.mixtures.num_pdfs)
    scores = model.batch_scores(batch.frames, batch.length, wanted, packed=batch.pack(model.mixtures))
    batch = batch.with_transitions(model.log_transitions)
    held = batch.map(criterion.hold, scores)
    summaries = dataclasses.replace(batch, held=held).map(criterion.summarise, scores)

    def total(values: jax.Array) -> jax.Array:
        weight = jnp.expand_dims(batch.weight, range(1, values.ndim))
        return jnp.where(weight > 0, weight * values.astype(weight.dtype), 0).sum(0)

    return held, jax.tree.map(total, summaries)
