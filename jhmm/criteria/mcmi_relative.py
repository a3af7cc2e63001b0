"""jhmm's form of MCMI, in which a score is a state's log odds among the likeliest states on its frame."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jhmm.criteria.batch import Graphs
from jhmm.criteria.mars import SHARPNESS
from jhmm.criteria.score_separation import WRONG_STATES, Candidates, Densities
from jhmm.inference.forward_backward import posteriors
from jhmm.inference.viterbi import best_path

DOUBT = 1e-3  # keeps the odds of a certain state finite
Priors = Float[Array, " pdf"] | None


def candidates(scores: Float[Array, "frame pdf"], graphs: Graphs, log_priors: Priors) -> Candidates:
    """The aligned state and the other units' likeliest ones, which count equally. A lattice limits them."""
    path, units = best_path(graphs.reference, scores, graphs.length), graphs.pdf_units
    assert units is not None
    priors = jnp.zeros_like(scores[0]) if log_priors is None else log_priors
    correct = jnp.maximum(path.pdfs, 0)[:, None]
    claims = jnp.where(units[None] == units[correct], -jnp.inf, SHARPNESS * scores + priors[None])
    # A reference that is held near an alignment has a schedule too, and stands in for absent competitors.
    if graphs.competitors.schedule and graphs.competitors is not graphs.reference:
        present = posteriors(graphs.competitors, jnp.zeros_like(scores), graphs.length) > 0
        claims = jnp.where(present, claims, -jnp.inf)
    claims, wrong = jax.lax.top_k(claims, min(WRONG_STATES, scores.shape[1]))
    counted = jnp.pad(claims > -jnp.inf, ((0, 0), (1, 0)), constant_values=True) & (path.pdfs >= 0)[:, None]
    pdfs = jnp.concatenate([correct, wrong], 1)
    return Candidates(pdfs, counted.astype(scores.dtype), priors, path.score > -jnp.inf)


def log_odds(samples: Float[Array, "frame rank"], held: Candidates) -> Float[Array, "frame rank"]:
    """Of each candidate against the others on its frame, from their log-likelihoods."""
    counted = held.weights > 0
    claims = jnp.where(counted, SHARPNESS * samples + held.log_priors[held.pdfs], -1e30)
    shares = jnp.where(counted, jax.nn.log_softmax(claims, 1), 0)
    return shares - jnp.log1p((DOUBT - 1) * jnp.exp(shares))


def fit_once(
    log_priors: Priors, densities: Densities | None, summary: tuple[np.ndarray, np.ndarray], components: int
) -> tuple[Priors, Densities | None]:
    """The priors on the first look at the data. The odds depend on them, so the mixtures take a second.

    The mixtures share one variance and are never fitted again, or the scores' scale would run away.
    """
    histogram, frames = summary
    if log_priors is None:
        return jax.device_put(np.log((frames + 1) / (frames + 1).sum())), densities
    return log_priors, densities or Densities.fit(histogram, components).pooled()
