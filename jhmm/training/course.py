"""From utterances to a trained model: which stages run, and in what order."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

from jhmm.data import hosts
from jhmm.data.rejections import Rejections
from jhmm.data.shares import fetched, mine
from jhmm.data.utterances import Utterance, sample
from jhmm.errors import require
from jhmm.graphs.lexicon import Lexicon
from jhmm.graphs.ngram import NGram
from jhmm.reporting import log
from jhmm.search.decoder import make_decoder
from jhmm.search.passages import in_sentences
from jhmm.search.recognizer import Recognizer, Units
from jhmm.search.references import usable
from jhmm.search.speakers import by_first_pass, by_transcripts, projected
from jhmm.training.contexts import check_contexts, learn_from_alignments
from jhmm.training.feature_spaces import with_first_pass
from jhmm.training.growth import aligning_model, grow, learn_graphs, tie, transform, usual_size
from jhmm.training.journal import completed, remembered_model
from jhmm.training.provenance import describe_run
from jhmm.training.recipe import Recipe
from jhmm.training.rivals import main_loop
from jhmm.training.seeding import seed_model
from jhmm.training.stages import run_stage, tune
from jhmm.training.start import choose_topologies, flat_start, warn_of_unseen_units, with_language_models
from jhmm.training.word_models import divide_words, stretched

FLAT_FRAMES = 1_500_000  # that a flat start is taken from
ROUGH_ITERATIONS = 10  # of single Gaussians that serve only to align
ENOUGH_SHORT = 30_000  # frames of short utterances, from which to start on long recordings


def new_model(
    recipe: Recipe, lexicon: Lexicon, units: Units, utterances: Sequence[Utterance], rejections: Rejections
) -> tuple[Recognizer, list[Utterance]]:
    """An untrained model, and the utterances that it can be trained on."""
    require(
        lexicon.silence or recipe.silence_states is recipe.silence_gaussians is None,
        "There is no silence unit to give states or Gaussians. Add silence=True.",
    )
    topologies = choose_topologies(
        lexicon, units, utterances, recipe.states, recipe.topology, recipe.silence_states
    )
    acoustic = flat_start(topologies, lexicon.silence, fetched(sample(utterances, FLAT_FRAMES)), recipe.seed)
    utterances = usable(utterances, lexicon, acoustic, rejections)
    rejections.settle()
    nothing = NGram.estimate([[]])
    return Recognizer(acoustic, lexicon, nothing, nothing, units=units), utterances


def seeded(model: Recognizer, utterances: Sequence[Utterance], rejections: Rejections) -> Recognizer:
    """From a flat start, a model that can follow the long recordings' transcripts."""
    short = [utterance for utterance in utterances if not utterance.long]
    if len(short) == len(utterances):
        return model
    if sum(len(utterance.features) for utterance in short) < ENOUGH_SHORT:
        require(
            hosts.count() == 1,
            "Long recordings alone start in one process. Train there, and go on by --init.",
        )
        return remembered_model(
            "seed",
            lambda: dataclasses.replace(
                model, acoustic=seed_model(model.acoustic, model.lexicon, utterances)
            ),
        )
    log.info("Training a first model on the %d short utterances.", len(short))
    return dataclasses.replace(model, acoustic=_rough(Recipe(), model, short, rejections).acoustic)


def _rough(
    recipe: Recipe, model: Recognizer, utterances: Sequence[Utterance], rejections: Rejections
) -> Recognizer:
    sizes = [model.acoustic.mixtures.num_pdfs] * ROUGH_ITERATIONS
    return run_stage(
        recipe, with_language_models(model, utterances), _share(utterances), [], rejections, sizes
    )


def with_word_models(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    genders: Mapping[str, str],
    rejections: Rejections,
) -> tuple[Recognizer, list[Utterance]]:
    """From an untrained model of whole words: one with several models for each, and transcripts in those."""
    assert recipe.word_models
    require(hosts.count() == 1, "Word models start in one process. Train there, and go on by --init.")
    log.info("Training one model for each word, to sort its examples.")
    model = seeded(model, utterances, rejections)
    first = _rough(Recipe(lookahead=recipe.lookahead), model, utterances, rejections)
    divided, lexicon, states = divide_words(recipe.word_models, first, utterances, genders, rejections)
    if lexicon.silence:
        states[lexicon.silence] = first.acoustic.topology(lexicon.silence).num_states
    topologies = choose_topologies(lexicon, "words", divided, states, recipe.topology)
    acoustic = stretched(first.acoustic, topologies, {units[0]: word for word, units in lexicon.entries})
    return dataclasses.replace(model, acoustic=acoustic, lexicon=lexicon), divided


def train(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    dev: Sequence[Utterance],
    rejections: Rejections,
    *,
    trained: bool,
    genders: Mapping[str, str] | None = None,
) -> Recognizer:
    """Run the recipe on usable utterances. A model that is not yet `trained` gets ML training first.

    Every process has all of `dev`, and of `utterances` all but the features of other processes' shares.
    """
    require(any(utterance.words for utterance in utterances), "Every transcript is empty. Add their words.")
    check_contexts(recipe, model)
    require(model.front_end or not recipe.vtln, "VTLN needs a model of recordings. Use jhmm train --vtln.")
    warn_of_unseen_units(model.lexicon, utterances)
    run = describe_run(recipe, model, utterances, dev, trained, genders)
    return completed(
        run, rejections, lambda: _course(recipe, model, utterances, dev, rejections, trained, genders)
    )


def _share(utterances: Sequence[Utterance]) -> Sequence[Utterance]:
    own = mine(utterances)
    require(
        all(hosts.gathered(len(own))),
        "There are too few speakers for each process to train on one. Use fewer.",
    )
    return own


def _course(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    dev: Sequence[Utterance],
    rejections: Rejections,
    trained: bool,
    genders: Mapping[str, str] | None,
) -> Recognizer:
    growing = utterances
    if recipe.word_models:
        model, growing = with_word_models(recipe, model, utterances, genders or {}, rejections)
    elif not trained:
        model = seeded(model, utterances, rejections)
    model = with_language_models(model, utterances)
    frames, pdfs = sum(len(u.features) for u in utterances), model.acoustic.mixtures.num_pdfs
    log.info("Training %d states on %d utterances, %d frames.", pdfs, len(utterances), frames)
    growing, utterances = _share(growing), _share(utterances)
    ml, before, given = recipe.plain_ml, len(model.log), utterances
    sat = recipe.sat or model.transforms.sat is not None
    if model.transforms.names:
        growing = utterances = by_transcripts(model, given, lookahead=recipe.lookahead).utterances
    if recipe.adds_to(model.transforms):
        if not recipe.ties and (tying := model.acoustic.tying).trees:
            ml = dataclasses.replace(ml, context=tying.context, tied_states=tying.num_pdfs)  # type: ignore[arg-type]
        if not trained:
            model = aligning_model(ml, model, growing, rejections)
        ml = dataclasses.replace(ml, word_models=None)
        model, utterances = transform(ml, model, given, utterances, rejections)
        model = tie(ml, model, utterances, utterances, rejections, True) if ml.ties else model
    elif recipe.ties:
        model = tie(ml, model, growing, utterances, rejections, trained)
    else:
        watched = [] if model.transforms.names else dev
        model = grow(ml, model, growing, watched, rejections, 0 if trained else usual_size(frames), trained)
    if recipe.learns_pronunciations and not ml.ties:
        model = learn_from_alignments(recipe, model, utterances)
    grew = len(model.log) > before
    if sat and grew:
        model = with_first_pass(model, projected(model, given), utterances, recipe.lookahead)
    dev = dev and in_sentences(model, _as_decoded(model, dev), Rejections(len(dev) + 1))
    if recipe.markov_graphs:
        model = learn_graphs(ml, model, utterances, dev, rejections, None if grew else ml.iterations)
        model = (
            with_first_pass(model, projected(model, given), utterances, recipe.lookahead) if sat else model
        )
    if not (recipe.can_grow and (grew or recipe.markov_graphs)):
        model = run_stage(recipe, model, utterances, dev, rejections)
    return tune(model, utterances, dev)


def _as_decoded(model: Recognizer, dev: Sequence[Utterance]) -> Sequence[Utterance]:
    """Development data is adapted to a first pass, as test data will be."""
    loop = main_loop(model)
    decoder = functools.partial(make_decoder, model.acoustic, loop)
    return by_first_pass(model, dev, None, decoder, model.weights_for(loop)).utterances
