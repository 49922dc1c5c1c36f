"""The figures of one scan, as SVG. The patient's left is on the picture's left, and is marked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from PIL import ImageColor

from bids_dcn.geometry import Grid, Volume, resample, sample, transform_points
from bids_dcn.reports.panels import (
    AXIAL,
    CORONAL,
    PLANES,
    SAGITTAL,
    Outline,
    Panel,
    Plane,
    contour,
    encode,
    slice_grid,
    to_grey,
)
from bids_dcn.reports.render import render
from bids_dcn.segment.bundle import Label
from bids_dcn.segment.crop import cut_box

_COLUMNS = 4
_CLOSE_SHAPE = (108, 72)
_MAP_SHAPE = (168, 112)  # finer, since these pictures show the edges of voxels
_HEAD_SHAPE = (200, 170)
_THUMBNAIL_SHAPE = (72, 48)
_MARGIN_MM = 12.0
_MIN_SLICE_GAP_MM = 2.0
_BOX_COLOUR = "#ffe600"
_LABEL_COLOURS = ("#ffb000", "#19c8ff", "#35f06a", "#ff5fd2", "#ffff55", "#8f8fff", "#ff5a45", "#40ffe0")
_UNCERTAINTY_COLOUR, _UNCERTAINTY_TOP = "#ff3b1f", 0.25
# Fixed scales, so that scans compare: the value that is white, and its text.
MAP_SCALES = {"fa": (0.8, "0.8"), "md": (0.0016, "1.6 × 10⁻³ mm²/s")}


@dataclass(frozen=True, eq=False)
class Located:
    """What was found in a scan."""

    labels: Sequence[Label]
    shares: Volume
    """(X, Y, Z, label)."""
    uncertainty: Volume
    reference_to_scan: np.ndarray
    boxes: np.ndarray
    """(box, 8, 3): the world corners of each searched box, as `Grid.corners` orders them."""


def draw_scan(image: Volume, located: Located | None, maps: Mapping[str, Volume]) -> dict[str, str]:
    """Every figure that the arguments allow, by name. ``maps`` are among `MAP_SCALES`, on any grid."""
    if located is None:
        head = _head_panels(image, np.eye(4), image.grid.corners().mean(0), [])
        return {"location": _figure([head]), "thumbnail": _thumbnail(head[-1])}

    nuclei = _find_nuclei(located)
    # Where nothing was outlined, the boxes still show where to look.
    clouds = [nucleus.points for nucleus in nuclei] or list(located.boxes.mean(1, keepdims=True))
    close = _CloseUp(image, nuclei, located.reference_to_scan, clouds)
    key = [(nucleus.name, nucleus.colour) for nucleus in sorted(nuclei, key=lambda nucleus: nucleus.index)]

    outlined = [[close.panel(plane, level) for level in close.levels(plane)] for plane in PLANES]
    bare = [replace(panel, outlines=[]) for panel in outlined[0]]
    figures = {"outlines": _figure([bare, *outlined], key=key)}
    head = _head_panels(image, close.frame, clouds[0].mean(0), list(located.boxes))
    figures["location"] = _figure([head], key=[("searched box", _BOX_COLOUR)])
    figures["thumbnail"] = _thumbnail(close.panel(AXIAL, close.centres[0][2], shape=_THUMBNAIL_SHAPE))
    figures["uncertainty"] = _figure(
        [[close.uncertainty_panel(located.uncertainty, *cut) for cut in close.overview()]],
        scales=[("Uncertainty", _UNCERTAINTY_COLOUR, f"{_UNCERTAINTY_TOP:g}")],
    )
    if maps:
        figures["maps"] = _figure(
            [[close.map_panel(name, maps[name], *cut) for cut in close.overview()] for name in maps],
            scales=[(name.upper(), "#fff", MAP_SCALES[name][1]) for name in maps],
        )
    return figures


@dataclass(frozen=True, eq=False)
class _Nucleus:
    """A label that fills some voxels, with the world points of those inside its outline."""

    index: int
    name: str
    colour: str
    shares: Volume
    level: float
    points: np.ndarray


def _find_nuclei(located: Located) -> list[_Nucleus]:
    """The labels that are not empty, largest first."""
    nuclei = []
    data = located.shares.data.reshape(*located.shares.grid.shape, -1)  # one label is stored as 3D
    for index, label in enumerate(located.labels):
        shares = Volume(data[..., index], located.shares.affine)
        # A nucleus smaller than a voxel fills none by half, and must still show.
        if (level := float(shares.data.max()) / 2) > 0:
            points = transform_points(shares.affine, np.argwhere(shares.data > level))
            colour = _LABEL_COLOURS[index % len(_LABEL_COLOURS)]
            nuclei.append(_Nucleus(index, label.name, colour, shares, level, points))
    return sorted(nuclei, key=lambda nucleus: -len(nucleus.points))


class _CloseUp:
    """Slices through the nuclei, along the axes of a frame in which the head is upright."""

    def __init__(
        self,
        image: Volume,
        nuclei: list[_Nucleus],
        reference_to_scan: np.ndarray,
        clouds: Sequence[np.ndarray],
    ) -> None:
        self.image, self.nuclei, self.frame = image, nuclei, _rotation(reference_to_scan)
        self.to_reference = np.linalg.inv(reference_to_scan)
        upright = [transform_points(self.frame.T, cloud) for cloud in clouds]
        self.centres = np.array([cloud.mean(0) for cloud in upright])
        self.points = np.concatenate(upright)
        self.middle = (self.points.min(0) + self.points.max(0)) / 2
        extent = np.ptp(self.points, axis=0) + 2 * _MARGIN_MM
        self.width_mm = max(extent[0], extent[1:].max() * _CLOSE_SHAPE[0] / _CLOSE_SHAPE[1])
        self.window = self._window()

    def levels(self, plane: Plane) -> list[float]:
        """Where to cut: through the centres of the nuclei, then in the widest gaps between those."""
        chosen: list[float] = []
        for centre in self.centres[:, plane.through]:
            if len(chosen) < _COLUMNS and all(abs(centre - level) > _MIN_SLICE_GAP_MM for level in chosen):
                chosen.append(centre)
        spare = np.percentile(self.points[:, plane.through], np.arange(10, 91, 10))
        while len(chosen) < _COLUMNS:
            chosen.append(spare[np.abs(spare[:, None] - chosen).min(1).argmax()])
        return sorted(chosen)

    def overview(self) -> list[tuple[Plane, float]]:
        """One row's worth of cuts."""
        axial = self.levels(AXIAL)
        x, y, _ = self.centres[0]
        return [(AXIAL, axial[1]), (AXIAL, axial[-1]), (CORONAL, y), (SAGITTAL, x)]

    def panel(self, plane: Plane, level: float, shape: tuple[int, int] = _CLOSE_SHAPE) -> Panel:
        grid = self._grid(plane, level, shape)
        caption = self._caption(plane, level)
        return Panel(encode(self._grey(grid)), shape, plane.sides, caption, self._outlines(grid))

    def uncertainty_panel(self, uncertainty: Volume, plane: Plane, level: float) -> Panel:
        grid = self._grid(plane, level)
        weight = to_grey(resample(uncertainty, grid, order=0, fill=0).data, (0, _UNCERTAINTY_TOP))
        tint = np.array(ImageColor.getrgb(_UNCERTAINTY_COLOUR)) / 255
        pixels = (1 - weight) * self._grey(grid)[..., None] + weight * tint
        return Panel(encode(pixels), _CLOSE_SHAPE, plane.sides, self._caption(plane, level))

    def map_panel(self, name: str, values: Volume, plane: Plane, level: float) -> Panel:
        grid = self._grid(plane, level, _MAP_SHAPE)
        grey = to_grey(resample(values, grid, order=0, fill=0).data[..., 0], (0, MAP_SCALES[name][0]))
        caption = f"{name.upper()}, {self._caption(plane, level)}"
        return Panel(encode(grey, lossless=True), _MAP_SHAPE, plane.sides, caption, self._outlines(grid))

    def _grid(self, plane: Plane, level: float, shape: tuple[int, int] = _CLOSE_SHAPE) -> Grid:
        centre = self.middle.copy()
        centre[plane.through] = level
        return slice_grid(plane, centre, self.width_mm, shape).moved(self.frame)

    def _grey(self, grid: Grid) -> np.ndarray:
        return to_grey(cut_box(self.image, grid)[..., 0], self.window)

    def _outlines(self, grid: Grid) -> list[Outline]:
        points = grid.points()[:, :, 0]
        return [
            Outline(path, nucleus.colour)
            for nucleus in self.nuclei
            if (path := contour(sample(nucleus.shares, points, fill=0), nucleus.level))
        ]

    def _caption(self, plane: Plane, level: float) -> str:
        if plane is not SAGITTAL:
            return plane.name
        x, _, _ = transform_points(self.to_reference @ self.frame, np.array([level, *self.middle[1:]]))
        return f"{plane.name}, {'left' if x < 0 else 'right'}"

    def _window(self) -> tuple[float, float]:
        """A narrow range about the surrounding tissue: CSF would otherwise take most of the greys."""
        values = cut_box(self.image, self._grid(AXIAL, self.centres[0][2]))
        if not values.any():
            return 0.0, 1.0
        low, lower, median = np.percentile(values[values != 0], [0.5, 5, 50])
        inside = self.image.crop(
            self.image.grid.slices_around(transform_points(self.frame, self.centres[:1]), 2.0)
        ).data
        high = max(median + 2 * (median - lower), 1.2 * np.median(inside) if inside.size else median)
        return float(low - 0.3 * (median - low)), float(high)


def _head_panels(
    image: Volume, frame: np.ndarray, through: np.ndarray, boxes: list[np.ndarray]
) -> list[Panel]:
    """The whole field of view in three planes that meet at a world point."""
    upright = transform_points(frame.T, through)
    middle = transform_points(frame.T, image.grid.corners().mean(0))
    width_mm = 1.05 * (image.grid.voxel_mm * image.grid.shape).max()
    grids = []
    for plane in PLANES:
        centre = np.where(np.arange(3) == plane.through, upright, middle)
        grids.append(slice_grid(plane, centre, width_mm, _HEAD_SHAPE).moved(frame))
    slices = np.array([resample(image, grid, fill=np.nan).data[..., 0] for grid in grids])
    seen = slices[np.isfinite(slices)]
    low, high = np.percentile(seen, [1, 98.5]) if seen.size else (0, 1)
    return [
        Panel(
            encode(to_grey(values, (low, high))),
            _HEAD_SHAPE,
            plane.sides,
            plane.name,
            [Outline(path, _BOX_COLOUR) for box in boxes if (path := _box_outline(box, grid))],
        )
        for plane, grid, values in zip(PLANES, grids, slices, strict=True)
    ]


def _box_outline(corners: np.ndarray, grid: Grid) -> str:
    edges = corners[[4, 2, 1]] - corners[0]
    along = (grid.points()[:, :, 0] - corners.mean(0)) @ np.linalg.inv(edges)
    return contour(np.abs(along).max(-1), 0.5)


def _rotation(affine: np.ndarray) -> np.ndarray:
    """The rotation nearest to an affine, as a 4 × 4: it keeps the head's true proportions."""
    left, _, right = np.linalg.svd(affine[:3, :3])
    rotation = np.eye(4)
    rotation[:3, :3] = left @ right
    return rotation


def _figure(
    rows: list[list[Panel]],
    *,
    key: Sequence[tuple[str, str]] = (),
    scales: Sequence[tuple[str, str, str]] = (),
) -> str:
    return render("slices.svg", rows=rows, key=key, scales=scales, width=1080)


def _thumbnail(panel: Panel) -> str:
    return render("slices.svg", rows=[[replace(panel, caption="")]], key=(), scales=(), width=144)
