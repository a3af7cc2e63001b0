"""The reference's occupancy within a beam, for any criterion that asks for it with `reference_search`.

The search asks for the few scores that it needs. A criterion with a denominator gets all scores besides, and
its competitors are not pruned, so they cannot lose the reference.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jhmm import loops
from jhmm.backends.cpu import pruned
from jhmm.backends.cpu.on_demand import OnDemand
from jhmm.criteria.batch import Batch, Graphs
from jhmm.criteria.batched import reads_reference_only, requested_search, wants_pruning
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.weights import Weights
from jhmm.inference.layouts import Occupancy
from jhmm.inference.viterbi import counted
from jhmm.model.acoustic import AcousticModel
from jhmm.model.packed import Packed, Sums, column_pdfs
from jhmm.updates.statistics import add_weighted


def prunes(criterion: Criterion, batch: Batch) -> bool:
    """Windows are joined by edges that a beam would break."""
    return wants_pruning(criterion) and batch.windows is None and pruned.suits(batch.reference)


def add_pruned(
    criterion: Criterion, model: AcousticModel, packed: Packed, batch: Batch, sums: Sums
) -> tuple[Any, ...]:
    """The new sums, and each utterance's objective and weights of arcs."""
    search = requested_search(criterion)
    assert search
    # Soon after a flat start, a noise may draw the search through the words before they are said.
    beam = search.beam * jnp.where(packed.bounds[-1] > model.mixtures.num_pdfs, 1, pruned.WIDENING)
    states = model.weighting.states
    scales = search.acoustic_scale * states

    def find(graphs: Graphs, frames: Array, pdfs: Array) -> tuple[Occupancy, Array, OnDemand]:
        scorer = OnDemand(packed, scales, frames, graphs.length, pdfs)
        if search.paths == "all":
            return *pruned.occupancy(scorer, graphs.reference, graphs.length, beam), scorer
        path, scores = pruned.path(scorer, graphs.reference, graphs.length, beam)
        return counted(path, scores, graphs.reference), scores, scorer

    def add_on_demand(sums: Array, row: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
        (graphs, _, pdfs), weight = row
        reference, scores, scorer = find(*row[0])
        state_weights = states.at[pdfs].get(mode="clip").astype(scores.dtype)[None]
        found = criterion.pruned_weights(state_weights * scores, graphs, reference)
        numerator = jnp.where(jnp.isfinite(found.objective), weight * state_weights * found.support, 0)
        return scorer.add(sums, scores, numerator), (found.objective, found.reference_arcs)

    def weigh(scores: Array, reference: Occupancy, graphs: Graphs) -> Weights:
        return criterion.pruned_weights(scores, graphs, reference)

    references = dataclasses.replace(batch, competitors=None).map(lambda graphs: graphs)
    utterances = references, batch.features, column_pdfs(packed, len(batch.length), batch.columns)
    if reads_reference_only(criterion):
        new, (objectives, arcs) = loops.scan(add_on_demand, sums[0], (utterances, batch.weight))
        return [new], objectives, arcs
    _, occupancies = loops.scan(lambda _, utterance: (None, find(*utterance)[0]), None, utterances)
    return add_weighted(weigh, criterion, model, packed, batch, sums, occupancies)
