"""The best paths of utterances that are short enough to be searched whole."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jhmm.alignment.eager import EagerScorer, eager_traces
from jhmm.alignment.references import reference_graphs
from jhmm.alignment.tracing import (
    Trace,
    rows_of,
    scores_with_garbage,
    silent_pdfs,
    trace,
    trace_of,
    without_steady,
)
from jhmm.alignment.tracking import Followed
from jhmm.backends.backend import LANES, Backend
from jhmm.backends.cpu import pruned
from jhmm.backends.cpu.on_demand import OnDemand
from jhmm.criteria.batch import Batch
from jhmm.decoding.scorer import Scorer, require_scores
from jhmm.features.batches import BEAM_COMPILE_CELLS, ONE_USE_CELLS, pack_batches
from jhmm.features.stored import Features
from jhmm.features.utterances import Utterance
from jhmm.graphs.bands import sentence_bands
from jhmm.graphs.graph import Graph
from jhmm.language.lexicon import Lexicon
from jhmm.model.acoustic import AcousticModel
from jhmm.model.garbage import with_garbage
from jhmm.model.packed import Packed
from jhmm.parallel.spool import Spool
from jhmm.parallel.workers import map_batches

# In long utterances the right path often trails a little, so the beam is wide and is seldom widened.
BEAM, TRAILING = 160.0, 0.4
EAGER_FRAMES = 200_000  # Up to so many, a CPU aligns them sooner than it compiles and runs a faster search.


def best_paths(
    model: AcousticModel, lexicon: Lexicon, utterances: Sequence[Utterance], backend: Backend, margins: bool
) -> Iterator[tuple[Utterance, Followed | None]]:
    """In any order, with None where there is no path. Without `margins`, garbage is a cheaper model."""
    features, silent = [u.features for u in utterances], silent_pdfs(model, lexicon) if margins else None
    scoring = with_garbage(model) if not margins and any(u.withheld for u in utterances) else model
    direct = takes_direct_graphs(model, backend)
    bands = reference_graphs(
        utterances, model, functools.partial(sentence_bands, lexicon=lexicon, direct=direct)
    )
    for index, found in traces(scoring, silent, features, Spool(band.graph for band in bands), backend):
        if found.score == -np.inf:
            yield utterances[index], None
            continue
        require_scores(found.score)
        length = len(features[index])
        found = without_steady(found, silent) if direct and silent is not None else found
        pdfs = np.where(found.pdfs < model.mixtures.num_pdfs, found.pdfs, -1)[:length]
        yield utterances[index], Followed(rows_of(bands[index], found, length), pdfs, float(found.score))


def takes_direct_graphs(model: AcousticModel, backend: Backend) -> bool:
    """Whether `traces` wants `Part.direct_graph`'s. Its searches then score only what they need."""
    return backend.name == "cpu" and model.is_gaussian


def traces(
    model: AcousticModel,
    silent: np.ndarray | None,
    features: Sequence[Features],
    graphs: Sequence[Graph],
    backend: Backend,
) -> Iterator[tuple[int, Trace]]:
    """Each utterance's number and trace, which may be padded. `silent` is as in `EagerScorer`."""
    direct = takes_direct_graphs(model, backend)
    if direct and sum(map(len, features)) <= EAGER_FRAMES:
        yield from eager_traces(EagerScorer(model, silent), features, graphs)
        return
    scorer, eager = (
        Scorer.of(model, backend),
        EagerScorer(model, silent) if direct and silent is not None else None,
    )

    def search(batch: Batch) -> tuple[Array, Trace]:
        if silent is None:
            return batch.index, force(*scorer, batch)
        if not eager:
            return batch.index, _with_garbage(scorer, silent, batch)
        frames = np.asarray(batch.features)
        real = np.arange(frames.shape[1]) < np.asarray(batch.length)[:, None]
        garbage = np.zeros(real.shape, frames.dtype)
        [garbage[real]] = eager.garbage([frames[real]])
        return batch.index, force(*scorer, batch, garbage)

    worth = BEAM_COMPILE_CELLS if direct else ONE_USE_CELLS
    count = -(-len(graphs) // LANES)  # about
    for indices, found in map_batches(
        search, pack_batches(features, graphs, worth=worth, backend=backend), "Aligning", count
    ):
        for index, *parts in zip(indices.tolist(), *found, strict=True):
            if index >= 0:
                yield index, Trace(*parts)


@eqx.filter_jit
def force(
    model: AcousticModel,
    packed: Packed | None,
    batch: Batch,
    garbage: Float[Array | np.ndarray, "utterance frame"] | None = None,
) -> Trace:
    """Only the transcripts' pdfs are scored. `packed` is a `Scorer`'s.

    A search within a beam may be given the scores of `garbage`. Without them, the margins are 0.
    """
    narrowed, own = batch.narrowed(), model.mixtures.num_pdfs

    def within_beam(utterance: tuple[Any, ...]) -> Trace:
        graph, frames, length, pdfs, given = utterance
        assert packed
        scorer = OnDemand(packed, model.weighting.states, frames, length, pdfs, given)
        path, scores = pruned.path(scorer, graph, length, BEAM, TRAILING)
        return trace_of(
            path, model, graph, scores * scorer.scales[None], scores[:, 0] if given is None else given, length
        )

    if packed and batch.backend.searches_within_beam(narrowed.reference):
        every = jnp.tile(jnp.arange(own + 1, dtype=jnp.int32), (len(batch.length), 1))
        pdfs = every if narrowed.columns is None else narrowed.columns
        found = jax.lax.map(
            within_beam, (narrowed.reference, narrowed.features, narrowed.length, pdfs, garbage)
        )
    else:
        wanted = narrowed.reference_pdfs(own if narrowed.columns is None else narrowed.columns.shape[1])
        scores = Scorer(model, packed).scores(narrowed.frames, narrowed.length, wanted, narrowed.columns)
        found = _traces(model, narrowed, scores)
    pdfs = jnp.where(found.states > 0, jnp.take_along_axis(batch.reference.pdf, found.states, 1), -1)
    margins = jnp.zeros_like(found.margins) if garbage is None else jnp.where(pdfs >= 0, found.margins, 0)
    return found._replace(pdfs=pdfs, margins=margins)


@eqx.filter_jit
def _with_garbage(scorer: Scorer, silent: np.ndarray, batch: Batch) -> Trace:
    scores = scores_with_garbage(scorer.scores(batch.frames, batch.length), silent, batch.length)
    return _traces(scorer.model, batch, scores)


def _traces(model: AcousticModel, batch: Batch, scores: Array) -> Trace:
    return jax.vmap(functools.partial(trace, model))(batch.reference, scores, batch.length)
