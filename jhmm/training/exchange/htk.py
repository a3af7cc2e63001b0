"""HTK's HMM sets, whose contexts are in the models' names."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from jhmm.adaptation.transforms import Transforms
from jhmm.data.front_end import FrontEnd
from jhmm.errors import require, some
from jhmm.formats.htk_strings import as_needed
from jhmm.formats.lexicon import write_lexicon
from jhmm.formats.mmf import HmmSet, read_mmf, read_model_list, write_mmf, write_model_list
from jhmm.graphs.lexicon import Lexicon
from jhmm.model.acoustic import AcousticModel
from jhmm.model.tying import BEGINS, ENDS, UNKNOWN
from jhmm.reporting import log
from jhmm.search.recognizer import Recognizer
from jhmm.training.exchange import parts

Contexts = dict[tuple[str | None, str | None], str]  # a unit's physical models, by its neighbours
_NAME = re.compile(r"(?:([^-+]+)-)?([^-+]+)(?:\+([^-+]+))?")
SHORT_PAUSE = "sp"


def read(files: Sequence[Path], model_list: Path | None, silence: str | None) -> parts.Imported:
    hmms = read_mmf(files)
    logical = read_model_list(model_list, [*hmms.models]) if model_list else {own: own for own in hmms.models}
    hmms = _only(hmms, set(logical.values()))
    if hmms.copied:
        log.warning("%s shares means, variances or Gaussians. Each state gets its own copy.", files[-1])
    units, silence = (own := _by_unit(logical)), parts.find_silence([*own], silence)
    tees = [u for u in units if any(hmms.matrices[hmms.models[m][1]][1][0, -1] for m in units[u].values())]
    require(
        set(tees) <= {SHORT_PAUSE} - {silence},
        f"jhmm cannot hold a tee model, which may take no frame, other than sp: {some(tees)}.",
    )
    topologies = {unit: parts.to_topology(_averaged(hmms, unit, own)) for unit, own in units.items()}
    mixtures, builder = (
        parts.to_mixtures([own for _, own in hmms.states], hmms.floor),
        parts.TreeBuilder(len(units)),
    )
    # If no model has silence for a neighbour, contexts stop at the ends of words.
    pairs = [pair for own in units.values() for pair in own]
    internal = not any(silence and silence in pair for pair in pairs) and any(
        pair.count(None) == 1 for pair in pairs
    )
    roots = [_roots(builder, hmms, own, [*units], silence, internal) for own in units.values()]
    first = [*units].index(silence) if silence else 0
    tying = builder.tying(roots, mixtures.num_pdfs, first if silence else len(units), first)
    if tying.trees:
        log.info(
            "The contexts are %s words. Those not listed take a like one's states.",
            "within" if internal else "across",
        )
    skeleton = {
        "logical": logical,
        "models": hmms.models,
        "states": [name for name, _ in hmms.states],
        "matrices": [(name, own.tolist()) for name, own in hmms.matrices],
    }
    acoustic = AcousticModel.from_parts(topologies, mixtures, tying)
    return parts.Imported(acoustic, silence, _front_end(hmms.kind, mixtures.dim), Transforms(), skeleton)


def _only(hmms: HmmSet, names: set[str]) -> HmmSet:
    """These models, and the states that they use, as HTK itself loads them."""
    models = {name: own for name, own in hmms.models.items() if name in names}
    used = {
        old: new
        for new, old in enumerate(sorted({state for states, _ in models.values() for state in states}))
    }
    models = {name: ([used[own] for own in states], matrix) for name, (states, matrix) in models.items()}
    return dataclasses.replace(hmms, states=[hmms.states[own] for own in used], models=models)


def _by_unit(logical: dict[str, str]) -> dict[str, Contexts]:
    """A hyphen alone, as in TIMIT's ax-h, makes no context."""
    units, contexts = dict[str, Contexts](), any(re.search(r"\w\+\w", name) for name in logical)
    for name, physical in logical.items():
        found = _NAME.fullmatch(name) if contexts else None
        left, unit, right = found.groups() if found else (None, name, None)
        units.setdefault(unit, {})[left, right] = physical
    return units


def _outside_first(matrix: np.ndarray) -> np.ndarray:
    """As `Topology.probabilities`, with a tee's probability in the corner."""
    return np.hstack([matrix[:-1, -1:], matrix[:-1, 1:-1]])


def _outside_apart(matrix: np.ndarray) -> np.ndarray:
    return np.pad(np.roll(matrix, -1, 1), ((0, 1), (1, 0)))


def _averaged(hmms: HmmSet, unit: str, contexts: Contexts) -> np.ndarray:
    matrices = [
        hmms.matrices[number][1] for number in sorted({hmms.models[own][1] for own in contexts.values()})
    ]
    require(
        len(set(map(len, matrices))) == 1, f"jhmm cannot hold {unit}, whose contexts differ in their states."
    )
    matrix = _outside_first(np.mean(matrices, 0))
    matrix[0, 0] = 0
    return matrix / np.maximum(matrix.sum(1, keepdims=True), 1e-300)


def _roots(
    builder: parts.TreeBuilder,
    hmms: HmmSet,
    contexts: Contexts,
    units: list[str],
    silence: str | None,
    internal: bool,
) -> list[int]:
    models = {pair: hmms.models[name][0] for pair, name in contexts.items()}
    count, symbols, roots = len(next(iter(models.values()))), [*units, None], []
    for state in range(count):
        side, like = int(2 * state >= count), dict[str | None, int]()  # the neighbour that matters more
        counts = Counter((pair[side], states[state]) for pair, states in models.items())
        for (neighbour, pdf), _ in counts.most_common():
            like.setdefault(neighbour, pdf)
        usual = Counter(states[state] for states in models.values()).most_common(1)[0][0]

        def pdf_of(
            *pair: str | None, state: int = state, side: int = side, like: dict = like, usual: int = usual
        ) -> int:
            bare = tuple(None if own == silence else own for own in pair)
            found = models.get(pair) or models.get(bare)  # type: ignore[arg-type]
            return ~(found[state] if found else like.get(pair[side], like.get(bare[side], usual)))

        rows = [[pdf_of(left, right) for right in symbols] for left in symbols]
        ended = [builder.choose(3, row) for row in rows]
        if internal:
            flag = np.arange(len(symbols)) == 1
            ended = [builder.split(ENDS, flag, own, row[-1]) for own, row in zip(ended, rows, strict=True)]
        root = builder.choose(2, ended)
        roots.append(builder.split(BEGINS, flag, root, ended[-1]) if internal else root)
    return roots


def _front_end(kind: str, dim: int) -> FrontEnd:
    """HTK adds deltas, and takes off each utterance's mean, as it loads a file. So does jhmm."""
    qualifiers, finished = (
        set(kind.split("_")[1:]),
        dataclasses.replace(FrontEnd.finished(dim), htk_kind=kind),
    )
    if dim % 3 or not {"D", "A"} <= qualifiers or {"N", "T"} & qualifiers or {"E", "Z"} <= qualifiers:
        return finished
    return dataclasses.replace(
        finished, cepstra=dim // 3, deltas=True, normalise="utterance" if "Z" in qualifiers else "none"
    )


def write(model: Recognizer, folder: Path) -> None:
    acoustic, (phones, lexicon) = model.acoustic, parts.phones_of(model, "sil")
    names, gaussians = model.transforms.names, parts.from_mixtures(acoustic.mixtures)
    require(
        not names, f"HTK cannot hold the model's {' and '.join(names)}. Export it to Kaldi, or train without."
    )
    require(acoustic.tying.width < 2, "HTK's model names cannot hold quinphones. Export it to Kaldi.")
    now = {unit: acoustic.topology(unit).probabilities for unit in acoustic.units}
    hmms = HmmSet(model.corpus_front_end.htk_kind, np.asarray(acoustic.mixtures.variance_floor, float))
    if skeleton := parts.skeleton_of(model, "htk"):
        logical, hmms.models, lexicon = skeleton["logical"], skeleton["models"], model.lexicon
        hmms.states = list(zip(skeleton["states"], gaussians, strict=True))
        hmms.matrices = [(name, np.array(own)) for name, own in skeleton["matrices"]]
        hmms = _with_transitions(hmms, _by_unit(logical), now)
    else:
        hmms.states = [(f"state_{pdf}", own) for pdf, own in enumerate(gaussians)]
        hmms.matrices = [(f"T_{number}", _outside_apart(own)) for number, own in enumerate(now.values())]
        logical, physical = {}, dict[tuple[int, ...], str]()
        for name, unit, pdfs in _models(model, phones, lexicon):
            logical[name] = physical.setdefault((unit, *pdfs), name)
        hmms.models = {name: (list(pdfs), unit) for (unit, *pdfs), name in physical.items()}
    write_mmf(folder / "hmmdefs", hmms)
    write_model_list(folder / "hmmlist", logical)
    write_lexicon(folder / "dict", lexicon, as_needed)


def _with_transitions(hmms: HmmSet, units: dict[str, Contexts], now: dict[str, np.ndarray]) -> HmmSet:
    """A matrix that several units shared becomes one for each."""
    result, numbers = dataclasses.replace(hmms, matrices=[], models={}), dict[tuple[str, int], int]()
    for unit, contexts in units.items():
        imported = _averaged(hmms, unit, contexts)
        for name in (own for own in contexts.values() if own not in result.models):
            states, number = hmms.models[name]
            if (unit, number) not in numbers:
                macro, old = hmms.matrices[number][0], _outside_first(hmms.matrices[number][1])
                new = parts.retrained(old, imported, now[unit])
                new[0] = np.append(old[0, 0], new[0, 1:] * (1 - old[0, 0]))
                taken = macro and any(macro == own for own, _ in result.matrices)
                numbers[unit, number] = len(result.matrices)
                result.matrices.append((f"{macro}_{unit}" if taken else macro, _outside_apart(new)))
            result.models[name] = states, numbers[unit, number]
    return result


def _models(
    model: Recognizer, phones: list[parts.Phone], lexicon: Lexicon
) -> Iterable[tuple[str, int, list[int]]]:
    """Each logical model, with its unit and its pdfs."""
    tying, by_name = model.acoustic.tying, {own.name: own for own in phones}
    if not tying.trees:
        return [(own.name, own.unit, tying.pdfs(own.unit)) for own in phones]
    awkward = [name for name in by_name if re.search(r"[-+]", name)]
    require(not awkward, f"HTK's triphone names cannot hold - or +, as in {some(awkward)}. Use a phone map.")
    require(
        tying.trees.edge < len(model.acoustic.units),
        "HTK cannot hold an utterance's end as a context apart from silence. Export it to Kaldi.",
    )
    pause = by_name[lexicon.silence or ""]
    triples = (
        _triphones(lexicon)
        if len(phones) > len(model.acoustic.units)
        else itertools.product(by_name, repeat=3)
    )
    windows = [[by_name[name] for name in own] for own in sorted(triples) if own[1] != pause.name]
    contexts = np.array(
        [(*own.flags, left.unit, right.unit, UNKNOWN, UNKNOWN) for left, own, right in windows]
    )
    rows = tying.lookup(np.array([own.unit for _, own, _ in windows]), contexts).tolist()
    named = (
        (f"{left.name}-{own.name}+{right.name}", own.unit, [pdf for pdf in row if pdf >= 0])
        for (left, own, right), row in zip(windows, rows, strict=True)
    )
    return [(pause.name, pause.unit, tying.pdfs(pause.unit)), *named]


def _triphones(lexicon: Lexicon) -> set[tuple[str, ...]]:
    """Those that its words have, in any order. With word positions, all possible ones would be millions."""
    spellings = {units for _, units in lexicon.entries} | {(lexicon.silence or "",)}
    firsts, lasts = {own[0] for own in spellings}, {own[-1] for own in spellings}
    inner = {own[start : start + 3] for own in spellings for start in range(len(own) - 2)}
    starts, ends = ({own[part] for own in spellings if len(own) > 1} for part in (slice(2), slice(-2, None)))
    alone = itertools.product(lasts, (own[0] for own in spellings if len(own) == 1), firsts)
    return {
        *inner,
        *alone,
        *((a, *b) for a in lasts for b in starts),
        *((*a, b) for a in ends for b in firsts),
    }
