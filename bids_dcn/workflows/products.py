"""What a scan's steps have made, which is less for a scan that failed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from bids_dcn.bids.scan import Source
from bids_dcn.dwi.fit import Fit
from bids_dcn.dwi.preprocess import Block
from bids_dcn.dwi.series import Series
from bids_dcn.errors import DataError
from bids_dcn.flags import Flag
from bids_dcn.geometry import Volume
from bids_dcn.images import open_image
from bids_dcn.measure.tables import NucleusMeasures
from bids_dcn.segment.result import Segmentation

IMAGE_VALUE = "mean_value"


@dataclass(frozen=True, eq=False)
class Channels:
    """The images that the networks see, and what their headers showed."""

    volumes: list[Volume]
    flags: tuple[Flag, ...]

    @classmethod
    def read(cls, sources: Sequence[Source]) -> "Channels":
        files = [open_image(source.image) for source in sources]
        for file in files:
            if file.n_volumes > 1:
                raise DataError(f"{file.path} has {file.n_volumes} volumes; the model needs a 3D image.")
        return cls([file.read() for file in files], tuple(flag for file in files for flag in file.flags))


@dataclass(frozen=True, eq=False)
class Measurements:
    nuclei: list[NucleusMeasures]
    flags: tuple[Flag, ...] = ()
    measures: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Products:
    run_flags: tuple[Flag, ...]
    """From finding the scan's files, and from errors."""
    series: Series | None = None
    channels: Channels | None = None
    segmentation: Segmentation | None = None
    block: Block | None = None
    fit: Fit | None = None
    measurements: Measurements | None = None

    @property
    def flags(self) -> tuple[Flag, ...]:
        parts = (self.series, self.channels, self.segmentation, self.block, self.fit, self.measurements)
        return (*self.run_flags, *(flag for part in parts if part for flag in part.flags))

    @property
    def measures(self) -> dict[str, Any]:
        parts = (self.series, self.segmentation, self.block, self.fit, self.measurements)
        return {key: value for part in parts if part for key, value in part.measures.items()}
