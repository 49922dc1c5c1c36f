"""From examples to a written bundle: once for each fold of a cross-validation, and once on everyone."""

import shutil
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import ndimage

from bids_dcn.errors import DataError
from bids_dcn.files import atomic_path, file_checksum
from bids_dcn.geometry import Volume
from bids_dcn.images import read_volume, write_volume
from bids_dcn.segment.bundle import (
    Box,
    Bundle,
    Manifest,
    StoredFile,
    load_bundle,
    write_manifest,
)
from bids_dcn.training.comparison import shuffled_people
from bids_dcn.training.config import Config
from bids_dcn.training.display import say
from bids_dcn.training.examples import INNER, Example
from bids_dcn.training.loop import History
from bids_dcn.training.members import save_member
from bids_dcn.training.sampling import Synthesiser
from bids_dcn.training.self_training import train_members
from bids_dcn.training.trainer import Trainer, as_sample

_SYNTHETIC_VALIDATION_SAMPLES = 16
_PRIOR_MARGIN_MM = 4.0


@dataclass(frozen=True, eq=False)
class Fitter:
    """Everything that a run has prepared. ``examples`` and ``synthesisers`` have an entry for each box."""

    config: Config
    manifest: Manifest
    base: Bundle
    references: Sequence[Path]
    examples: Sequence[Sequence[Example]]
    synthesisers: Sequence[Synthesiser | None]
    device: str
    checkpoints: Path
    histories: dict[str, History] = field(default_factory=dict)

    def fit(self, folder: Path, *, held_out: Collection[str] = (), prefix: str = "") -> Bundle:
        """Train without any scan of the people ``held_out``, and write the bundle to ``folder``."""
        traced = {example.person for box in self.examples for example in box if _is_traced(example)}
        people = shuffled_people(traced - set(held_out), self.config.training.seed)
        validators = people[: round(self.config.training.validation_share * len(people))]
        if validators:
            say(f"{prefix}validation: {', '.join(sorted(validators))}")
        boxes = [
            self._fit_box(place, folder, held_out, validators, prefix)
            for place in range(len(self.manifest.boxes))
        ]
        references = []
        for number, source in enumerate(self.references, 1):
            path = folder / f"reference-{number}.nii{'.gz' if source.suffix.lower() == '.gz' else ''}"
            with atomic_path(path) as partial:
                shutil.copyfile(source, partial)
            references.append(_stored(path))
        update = {"boxes": tuple(boxes), "references": tuple(references)}
        write_manifest(folder, self.manifest.model_copy(update=update))
        return load_bundle(folder)

    def _fit_box(
        self, place: int, folder: Path, held_out: Collection[str], validators: Collection[str], prefix: str
    ) -> Box:
        box, synthesise = self.manifest.boxes[place], self.synthesisers[place]
        usable = [example for example in self.examples[place] if example.person not in held_out]
        traced = [example for example in usable if _is_traced(example)]
        validation = [as_sample(example, self.manifest) for example in traced if example.person in validators]
        labelled = [example for example in traced if example.person not in validators]
        unlabelled = [e for e in usable if not _is_traced(e) and e.person not in validators]
        typical = [example.shares[INNER] for example in labelled]
        if synthesise and not labelled:
            rng = np.random.default_rng([self.config.training.seed, 0, 1])
            drawn = [synthesise(rng) for _ in range(_SYNTHETIC_VALIDATION_SAMPLES)]
            typical = [shares for _, shares in drawn]
            if self.config.training.validation_share and not validation:
                validation = drawn
        volumes = np.ones(len(box.structures))
        if typical:
            volumes = np.mean([np.nansum(shares, (1, 2, 3)) for shares in typical], 0)
        if not (volumes.all() and typical) and not (synthesise or self.config.model.fine_tune):
            raise DataError(
                f"{prefix}training: nobody with a tracing of {box.structures[volumes.argmin()]} is left once "
                "people are held out. Trace it in more people, or lower validation_share."
            )

        name = f"box-{place + 1}_"
        trainer = Trainer(
            self.config,
            self.manifest,
            self.base,
            box,
            synthesise,
            validation,
            volumes,
            self.device,
            self.checkpoints,
            prefix + name * (len(self.manifest.boxes) > 1),
            self.histories,
        )
        members = [
            save_member(learner.network, folder / f"{name}member-{number}.safetensors", **dict(learner.form))
            for number, learner in enumerate(train_members(trainer, labelled, unlabelled), 1)
        ]
        prior = self._write_prior(box, traced, folder / f"{name}prior.nii.gz")
        return box.model_copy(update={"members": tuple(members), "prior": prior})

    def _write_prior(self, box: Box, traced: Sequence[Example], path: Path) -> StoredFile | None:
        """2 in each structure's mean shape, and 1 where the base allows it or near where anyone traced it."""
        prior = np.zeros((len(box.structures), *box.shape), np.uint8)
        for place, levels in enumerate(prior):
            shares = [np.nan_to_num(example.shares[INNER][place]) for example in traced]
            if shares := [share for share in shares if share.any()]:
                mean = np.mean(shares, 0)
                levels += ndimage.distance_transform_edt(mean == 0, sampling=box.voxel_mm) <= _PRIOR_MARGIN_MM
                levels += mean >= mean.max() / 2
        if box.prior:
            source = next(other for other in self.base.manifest.boxes if other.prior == box.prior)
            inherited = read_volume(self.base.folder / box.prior.file).data.reshape(*box.shape, -1)
            for levels, name in zip(prior, box.structures, strict=True):
                theirs = inherited[..., source.structures.index(name)]
                levels[:] = np.maximum(levels, theirs > 0 if levels.any() else theirs)
        if not prior.any((1, 2, 3)).all():
            return None
        write_volume(path, Volume(np.moveaxis(prior, 0, -1), box.grid.affine))
        return _stored(path)


def _is_traced(example: Example) -> bool:
    return not np.isnan(example.shares).all()


def _stored(path: Path) -> StoredFile:
    return StoredFile(file=path.name, sha256=file_checksum(path))
