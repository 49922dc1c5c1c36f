"""Locating every scan as inference would, and reading its tracing."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from bids_dcn import __version__
from bids_dcn.errors import DataError
from bids_dcn.files import read_json, write_json
from bids_dcn.geometry import Grid, Volume
from bids_dcn.images import open_image, read_volume
from bids_dcn.locate.auto import locate
from bids_dcn.locate.location import Location
from bids_dcn.segment.bundle import Label, Manifest
from bids_dcn.training.display import progress, say
from bids_dcn.training.examples import Example, cut_examples
from bids_dcn.training.scans import Scan, raise_together
from bids_dcn.training.tracings import inspect_tracing, read_tracing


@dataclass(frozen=True, eq=False)
class LocatedScan:
    """A scan that passed every check."""

    scan: Scan
    location: Location
    tracing: Volume | None
    """The model's label indices, on the block of the label map that holds them."""

    def traced(self, labels: Sequence[Label]) -> list[Label]:
        """Which of ``labels`` it has."""
        return [label for label in labels if self.tracing and (self.tracing.data == label.index).any()]

    def read_channels(self) -> list[Volume]:
        return [read_volume(path) for path in self.scan.images]

    def cut(self, manifest: Manifest, *, flip: bool) -> list[list[Example]]:
        """The examples for each of the model's boxes."""
        channels, to_scan = self.read_channels(), self.location.reference_to_scan
        return [
            cut_examples(self.scan.person, channels, self.tracing, to_scan, manifest, box, flip=flip)
            for box in manifest.boxes
        ]


def locate_scans(
    scans: Sequence[Scan],
    manifest: Manifest,
    localiser: str,
    references: Sequence[Volume],
    device: str,
    cache: Path,
) -> list[LocatedScan]:
    """The usable scans. Faults of traced ones are reported together; an untraced one is only left out."""
    method = f"{__version__} {localiser}".encode()
    for reference in references:
        method += hashlib.sha256(reference.data.tobytes() + reference.affine.tobytes()).digest()
    located, faults = [], []
    with progress("locating", len(scans)) as update:
        for done, scan in enumerate(scans):
            update(done, scan.images[0].name)
            stored = cache / f"{hashlib.sha256(method + scan.checksums[0].encode()).hexdigest()}.json"
            try:
                if not stored.exists():
                    location = locate(read_volume(scan.images[0]), localiser, references, device=device)
                    write_json(stored, asdict(location))
                located.append(_checked(scan, _read_location(scan, stored), manifest))
            except DataError as error:
                if scan.labels:
                    faults.append(error)
                else:
                    say(f"warning: {error} It is left out.")
    raise_together(faults)
    return located


def _read_location(scan: Scan, stored: Path) -> Location:
    content = read_json(stored)
    if not content["found"]:
        raise DataError(
            f"{scan.images[0]} could not be located. Check that it shows the region, in the model's contrast "
            "or in that of model.references."
        )
    return Location(**{**content, "reference_to_scan": np.array(content["reference_to_scan"])})


def _checked(scan: Scan, location: Location, manifest: Manifest) -> LocatedScan:
    first, *others = (open_image(path) for path in (*scan.images, scan.labels) if path)
    for image in (first, *others):
        for flag in image.flags:
            say(f"warning: {flag.message}")
        if not _same_voxels(first.grid, image.grid):
            say(f"warning: {image.path} is not on the grid of {first.path}; their headers must align them.")
    if not scan.labels:
        return LocatedScan(scan, location, None)
    tracing = read_tracing(scan.labels, scan.values, manifest.labels, location.reference_to_scan)
    tracing = tracing.crop(ndimage.find_objects(np.minimum(tracing.data, 1))[0])
    tracing = Volume(tracing.data.copy(), tracing.affine)  # lets go of the whole map
    for doubt in inspect_tracing(scan.labels, tracing, manifest, location.reference_to_scan):
        say(f"warning: {doubt}")
    return LocatedScan(scan, location, tracing)


def _same_voxels(first: Grid, second: Grid) -> bool:
    """Whether two grids differ at most in the order in which they are stored."""
    gaps = np.linalg.norm(first.corners()[:, None] - second.corners(), axis=-1)
    return sorted(first.shape) == sorted(second.shape) and bool(gaps.min(1).max() < 0.05)
