"""Small models, graphs and corpora for the tests."""

import dataclasses

import numpy as np
import soundfile

import jhmm
from jhmm.updates.trees import ContextSums, tie_states


def random_mixtures(random, sizes, dim=2, spread=1.0):
    return jhmm.Mixtures.from_components(
        [random.dirichlet(np.full(size, 4)) for size in sizes],
        [spread * random.normal(size=dim) + 0.7 * random.normal(size=(size, dim)) for size in sizes],
        [random.uniform(0.5, 1.5, (size, dim)) for size in sizes],
        variance_floor=1e-3,
    )


def random_graph(random, pdfs=3):
    """Up to five states and three hubs, with parallel arcs, dead ends and impossible arcs."""
    states, hubs = random.integers(1, 6), random.integers(0, 4)
    source, target = random.integers(0, 1 + states + hubs, (2, random.integers(8, 24)))
    keep = (source <= states) | (target <= states) | (source < target)
    source, target = np.append(source[keep], [0, 1]), np.append(target[keep], [1, 0])
    weight = np.where(random.random(len(source)) < 0.1, -np.inf, random.normal(size=len(source)))
    return jhmm.Graph.from_arcs(random.integers(0, pdfs, states), source, target, weight)


def small_model(seed=0, spread=1.0):
    """Units of unequal shapes, with unequal numbers of Gaussians."""
    topologies = {
        "sil": jhmm.Topology.left_to_right(1),
        "a": jhmm.Topology.left_to_right(2),
        "b": jhmm.Topology.skip(2),
        "c": jhmm.Topology.left_to_right(1),
    }
    mixtures = random_mixtures(np.random.default_rng(seed), [2, 1, 3, 2, 1, 2], spread=spread)
    return jhmm.AcousticModel.from_parts(topologies, mixtures)


LEXICON = jhmm.Lexicon.from_pronunciations({"ab": ["a b"], "ac": ["a c", "c"], "b": ["b"]}, silence="sil")


def small_recognizer(seed=0, spread=1.0):
    texts = [["ab", "ac"], ["b"], ["ac", "ac", "b"]]
    models = jhmm.NGram.estimate(texts), jhmm.NGram.estimate(map(LEXICON.spell, texts))
    return jhmm.Recognizer(small_model(seed, spread), LEXICON, *models)


def in_context(model, width, states=80, seed=0):
    """The recogniser with trees that ask about everything, as they are grown on noise."""
    random, acoustic, rows = np.random.default_rng(seed), model.acoustic, 3000
    places = np.argwhere(np.asarray(acoustic.tying.table) >= 0)
    neighbours = random.integers(0, len(acoustic.units), (rows, 2 * width))
    keys = np.hstack(
        [places[random.integers(0, len(places), rows)], random.integers(0, 2, (rows, 2)), neighbours]
    )
    effects = random.normal(size=(keys.shape[1], keys.max() + 1, acoustic.mixtures.dim))
    effects = np.sign(effects - np.median(effects[:, :2], 1, keepdims=True))
    means = effects[np.arange(keys.shape[1]), keys].sum(1)
    sums = ContextSums(keys, 10 * np.hstack([np.ones((rows, 1)), means, means**2 + 1]))
    tied = tie_states(acoustic, sums, states, acoustic.units.index(model.lexicon.silence))
    return dataclasses.replace(model, acoustic=tied)


def spoken(model, count, seed=0, frames=(8, 40)):
    """Features and transcripts drawn from a recogniser."""
    random, features, texts = np.random.default_rng(seed), [], []
    while len(features) < count:
        text = random.choice(model.lexicon.words, random.integers(1, 4)).tolist()
        sample, _ = model.acoustic.sample(["sil", *model.lexicon.spell(text)], random)
        if frames[0] <= len(sample) <= frames[1]:
            features.append(sample)
            texts.append(text)
    return features, texts


def ramps(count, seed=0, noise=0.3):
    """Sequences of the labels 0, 1 and 2, each a movement in its own direction."""
    random, directions = np.random.default_rng(seed), np.array([[1, 0], [0, 1], [-1, -1]])
    texts = [random.integers(0, 3, random.integers(1, 4)).tolist() for _ in range(count)]
    clean = [
        np.concatenate(
            [np.linspace(1, 4, random.integers(9, 15))[:, None] * directions[label] for label in text]
        )
        for text in texts
    ]
    return [frames + noise * random.normal(size=frames.shape) for frames in clean], texts


TONES = {"L": 300, "O": 700, "H": 1300, "I": 2100, "M": 3000}
TONE_WORDS = {"lo": "LO", "hi": "HI", "him": "HIM", "mo": "MO"}
RATE = 8000


def say(words, random):
    """Audio in which each phone is a tone, and the times of its words."""
    parts, times = [np.zeros(RATE // 5)], []
    for word in words:
        start = sum(map(len, parts))
        for phone in TONE_WORDS[word]:
            parts.append(
                0.3 * np.sin(2 * np.pi * TONES[phone] * np.arange(random.integers(700, 1000)) / RATE)
            )
        times.append((start / RATE, sum(map(len, parts)) / RATE))
        parts.append(np.zeros(RATE // 5))
    samples = np.concatenate(parts)
    return samples + 0.01 * random.normal(size=len(samples)), times


def write_tones(folder, count, seed=0):
    """A folder of speakers' folders, with .wav and .lab files. Returns each id's words and their times."""
    random, truth = np.random.default_rng(seed), {}
    for number in range(count):
        words = random.choice(list(TONE_WORDS), 3).tolist()
        samples, times = say(words, random)
        file = folder / f"speaker{number // 4}" / f"u{number:02}.wav"
        file.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(file, samples, RATE)
        file.with_suffix(".lab").write_text(" ".join(words))
        truth[file.stem] = words, times
    return truth


def one_state_units(**means):
    """A recogniser whose words are single states N(mean, 1) that loop with probability 0.5."""
    topology, size = jhmm.Topology.from_probabilities([1], [[0.5]], [0.5]), len(means)
    mixtures = jhmm.Mixtures.from_components([[1]] * size, [[[m]] for m in means.values()], [[[1]]] * size)
    uniform = jhmm.NGram(tuple(((word,), float(-np.log10(size)), 0.0) for word in means))
    acoustic = jhmm.AcousticModel.from_parts(dict.fromkeys(means, topology), mixtures)
    return jhmm.Recognizer(acoustic, jhmm.Lexicon.whole_words(means), uniform, uniform, units="words")


def talker(seed=0):
    """A recogniser of 40 words of three phones each, in 8 dimensions, which confuses few of them."""
    random, phones = np.random.default_rng(seed), list("abcdefghij")
    topologies = {unit: jhmm.Topology.left_to_right(2) for unit in phones}
    topologies["sil"] = jhmm.Topology.left_to_right(1)
    mixtures = jhmm.Mixtures.from_components(
        [[1]] * 21, 1.3 * random.normal(size=(21, 1, 8)), np.ones((21, 1, 8)), variance_floor=0.01
    )
    words = sorted({"".join(random.choice(phones, 3, replace=False)) for _ in range(40)})
    lexicon = jhmm.Lexicon.graphemes(words, "sil")
    models = jhmm.NGram.estimate([words], order=1), jhmm.NGram.estimate(words)
    return jhmm.Recognizer(jhmm.AcousticModel.from_parts(topologies, mixtures), lexicon, *models)


def talk(model, count, seed=0):
    """One recording of so many words, with pauses here and there: its frames, words, and words' spans."""
    random, parts, spans = np.random.default_rng(seed), [], []
    words = random.choice(model.lexicon.words, count).tolist()
    for word in words:
        start = sum(map(len, parts))
        parts.append(model.acoustic.sample(model.lexicon.spell([word]), random)[0])
        spans.append((start, start + len(parts[-1])))
        if random.random() < 0.3:
            parts.append(model.acoustic.sample(["sil"] * 7, random)[0])
    return np.concatenate(parts), words, np.array(spans)
