"""The lattices that a criterion trains on: found or made, checked, and marked."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np

from jhmm.alignment.forced import Alignment, align_in_chunks
from jhmm.backends.backend import Backend
from jhmm.corpus.lattice_files import LatticeFolder, audio_digest, lattice_files, read_lattice
from jhmm.corpus.rejections import LeftOut
from jhmm.criteria.batch import Batch, FrameLabels
from jhmm.errors import require, some
from jhmm.features.batches import pack_batches
from jhmm.features.utterances import Utterance
from jhmm.graphs.builders import Loop
from jhmm.graphs.graph import Graph
from jhmm.graphs.lattice import Lattice
from jhmm.graphs.search_settings import Beams
from jhmm.lattices.marking import BEAM, mark
from jhmm.parallel.hosts import ALONE, Hosts
from jhmm.parallel.spool import Spool
from jhmm.recognition.arrays import lattices_of
from jhmm.recognition.segmentation import PAUSES
from jhmm.recognizer import Recognizer
from jhmm.reporting import log
from jhmm.speakers.two_pass import Adapted

BEAMS = Beams(10.0, 2000, lattice_beam=7.0)
SLACK = 3  # frames by which another tool's front end may differ
UNLIKELY = "The training language model gives its transcript no probability. Check the model's words."


class LatticeBatcher:
    """Finds or makes the utterances' lattices. `align` comes next, and then `batches`."""

    def __init__(
        self,
        model: Recognizer,
        loop: Loop,
        utterances: Sequence[Utterance],
        folder: Path | None,
        backend: Backend,
        hosts: Hosts = ALONE,
    ) -> None:
        self.model, self.loop, self.utterances, self.backend = model, loop, utterances, backend
        self.lattices, self.density = _lattices(model, loop, utterances, folder, hosts)
        self.aligned = Spool[tuple[int, Alignment]]()

    def align(self) -> Iterator[LeftOut]:
        """Align a chunk at a time, and yield what it left out."""
        model, numbers = self.model, {utterance.id: n for n, utterance in enumerate(self.utterances)}
        for pairs, left_out in align_in_chunks(model.acoustic, model.lexicon, self.utterances, self.backend):
            for utterance, alignment in pairs:
                self.aligned.append((numbers[utterance.id], alignment))
            yield left_out

    def batches(self, folds: np.ndarray | None = None) -> tuple[Iterator[Batch], LeftOut]:
        """Mark the lattices of those that were aligned. Utterances of different `folds` share no batch."""
        utterances, backend, left_out = self.utterances, self.backend, LeftOut()
        rows, references, competitors = [row for row, _ in self.aligned], Spool[Graph](), Spool[Graph]()
        places = {row: place for place, row in enumerate(rows)}  # in `aligned`
        sources = ((self.lattices[row], alignment) for row, alignment in self.aligned)
        marked = mark(
            self.model.acoustic, self.loop, [utterances[row] for row in rows], sources, backend, BEAM
        )
        for row, graphs in zip(rows, marked, strict=True):
            if graphs is None:
                left_out[utterances[row].id] = UNLIKELY
            else:
                references.append(graphs.reference)
                competitors.append(graphs.competitors)
        rows = [row for row in rows if utterances[row].id not in left_out]
        if not rows:
            return iter(()), left_out
        features, weights = (
            [utterances[row].features for row in rows],
            [utterances[row].weight for row in rows],
        )
        apart = None if folds is None else folds[rows]
        batches = pack_batches(features, references, competitors, weights, rows, backend=backend, apart=apart)
        return (self._labelled(batch, places) for batch in batches), left_out

    def _labelled(self, batch: Batch, places: Mapping[int, int]) -> Batch:
        pdfs = np.full(batch.features.shape[:2], -1, np.int32)
        begins = np.zeros(pdfs.shape, bool)
        for lane, row in enumerate(batch.index.tolist()):
            if row >= 0:
                alignment = self.aligned[places[row]][1]
                pdfs[lane, : len(alignment.pdfs)] = alignment.pdfs
                begins[lane, [unit.start for unit in alignment.units]] = True
        units = np.append(self.model.acoustic.pdf_units, [-1]).astype(np.int32)[pdfs]
        return dataclasses.replace(batch, labels=FrameLabels(*jax.device_put((pdfs, units, begins))))


def _lattices(
    model: Recognizer, loop: Loop, utterances: Sequence[Utterance], folder: Path | None, hosts: Hosts
) -> tuple[Sequence[Lattice], float]:
    """With their mean density. All are read and checked before any is made."""
    require(
        not (folder and folder.is_file()), f"{folder} is not a directory. Give a folder for the lattices."
    )
    files, spool, places = lattice_files(folder) if folder else {}, Spool[Lattice](memory=0), dict[str, int]()
    density = 0.0

    def keep(utterance: Utterance, lattice: Lattice) -> None:
        nonlocal density
        places[utterance.id], density = len(spool), density + lattice.density / len(utterances)
        spool.append(lattice)

    for utterance in utterances:
        if utterance.lattice:
            keep(utterance, _checked(utterance.lattice, f"The lattice of {utterance.id}", utterance, loop))
        elif utterance.id in files:
            lattice = read_lattice(files[utterance.id])
            if not _of_another_cut(lattice, utterance):
                keep(utterance, _checked(lattice, str(files[utterance.id]), utterance, loop))
    lacking = [utterance for utterance in utterances if utterance.id not in places]
    require(
        any(hosts.gathered(bool(places) or any(u.id in files for u in lacking))) or not files,
        f"The lattices in {folder} are of other utterances, such as {some(files, 3)}. Give another folder.",
    )
    if lacking:
        log.info("Making %d lattices.", len(lacking))
        kept = folder and LatticeFolder(folder, (u.id for u in lacking if u.id not in files))
        made = lattices_of(Adapted(model.acoustic, lacking), loop, model.weights_for(loop), BEAMS)
        for utterance, lattice in zip(lacking, made, strict=True):
            keep(utterance, lattice)
            if kept and utterance.id not in files:
                kept.store(utterance.id, lattice)
    log.info("Marking lattices that have %.1f words on the average frame.", density)
    return Spool((spool[places[utterance.id]] for utterance in utterances), memory=0), density


def _of_another_cut(lattice: Lattice, utterance: Utterance) -> bool:
    """A piece of a recording is named by its first frame, and another alignment may end it elsewhere."""
    is_piece = utterance.segments is not None
    return (
        is_piece and abs(lattice.frames - len(utterance.features)) > SLACK and _same_audio(lattice, utterance)
    )


def _same_audio(lattice: Lattice, utterance: Utterance) -> bool:
    return not (lattice.audio and utterance.entry) or lattice.audio == audio_digest(utterance.entry)


def _checked(lattice: Lattice, name: str, utterance: Utterance, loop: Loop) -> Lattice:
    frames, known = len(utterance.features), loop.vocabulary.numbers
    require(
        abs(lattice.frames - frames) <= SLACK and _same_audio(lattice, utterance),
        f"{name} belongs to other audio than {utterance.id}. Make the lattices again.",
    )
    unknown = sorted(
        {
            link.word
            for link in lattice.links
            if link.word not in known and link.word.lower() not in ("", *PAUSES)
        }
    )
    kind = "If these are phone lattices, let the competitors be units. Otherwise make them again."
    require(not unknown, f"{name} was made with another lexicon: it has {some(unknown)}. {kind}")
    require(
        lattice.lexicon in ("", *loop.vocabulary.digests),
        f"{name} was made with another lexicon. Use that one, or make the lattices again.",
    )
    times = (frames if time == lattice.frames else min(time, frames) for time in lattice.times)
    return dataclasses.replace(lattice, times=tuple(times))
