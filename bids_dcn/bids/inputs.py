"""Finding the scans that a bundle can segment."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids_dcn.bids.dataset import SKIP_ADVICE, check_description, list_subjects
from bids_dcn.bids.inheritance import Inheritance
from bids_dcn.bids.merging import merge_runs
from bids_dcn.bids.names import join_entities, parse_name
from bids_dcn.bids.scan import Scan, Source, unreadable
from bids_dcn.bids.selection import ImageIndex, Selection
from bids_dcn.errors import DataError, NoMatchError, NotBidsError
from bids_dcn.segment.bundle import Input, Manifest

logger = logging.getLogger(__name__)

_MAX_NAMED = 10


def datatype_of(channel: Input) -> str:
    """The folder that holds an input's images."""
    return "dwi" if "dwi" in channel.suffixes else "anat"


def find_scans(
    root: Path, manifest: Manifest, selection: Selection, *, combine_runs: bool = False, validate: bool = True
) -> list[Scan]:
    """Every chosen scan, in order of name. One whose files are ambiguous carries a failure."""
    list_subjects(root)
    if validate:
        check_description(root)
    index = ImageIndex(root, selection, sorted({datatype_of(channel) for channel in manifest.inputs}))
    suffixes = [suffix for channel in manifest.inputs for suffix in channel.suffixes]
    _check_names(root, index.paths(), suffixes, validate=validate)
    if selection.filters and not selection.filters.keys() & {suffix.lower() for suffix in suffixes}:
        logger.warning('The filter file has no "%s" key, so it changes nothing.', suffixes[0].lower())

    first, *others = (_candidates(root, index, channel) for channel in manifest.inputs)
    inheritance = Inheritance(root)
    scans = []
    for session, by_name in first.items():
        found = [_scan(name, images, inheritance) for name, images in by_name.items()]
        if manifest.is_diffusion:
            found = merge_runs(found, combine_runs=combine_runs)
        for channel, candidates in zip(manifest.inputs[1:], others, strict=True):
            found = [_with_input(scan, channel, candidates.get(session, {})) for scan in found]
        scans += found
    _report_unmatched(root, scans, selection, manifest.inputs[0])
    return sorted(scans, key=lambda scan: scan.name)


def _is_in_place(root: Path, image: Path) -> bool:
    """Whether a file has a BIDS name, and one that agrees with its folders."""
    entities, _ = parse_name(image.name) or ({}, "")
    folders = tuple(f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities)
    return image.relative_to(root).parts[:-2] == folders


def _check_names(root: Path, images: Sequence[Path], suffixes: Sequence[str], *, validate: bool) -> None:
    endings = tuple(f"{suffix}.nii{packed}" for suffix in suffixes for packed in ("", ".gz"))
    for image in images:
        if not _is_in_place(root, image):
            fault = f"{image} does not have a BIDS name that agrees with its folders"
            if validate and image.name.endswith(endings):
                raise NotBidsError(f"{fault}. Rename it. {SKIP_ADVICE}")
            logger.warning("%s, and is left out.", fault)


def _candidates(root: Path, index: ImageIndex, channel: Input) -> dict[Path, dict[str, list[Path]]]:
    """An input's magnitude images, by session folder and output name. Several under one name are rivals."""
    ranked: dict[tuple[Path, str], list[tuple[tuple[int, bool], Path]]] = defaultdict(list)
    for preference, suffix in enumerate(channel.suffixes):
        for image in index.matching(suffix):
            entities = Source(image).entities
            is_magnitude = entities.get("part", "mag") == "mag"
            if is_magnitude and image.parent.name == datatype_of(channel) and _is_in_place(root, image):
                rank = (preference, entities.pop("desc", None) != "preproc")
                ranked[image.parents[1], join_entities(entities)].append((rank, image))
    candidates: dict[Path, dict[str, list[Path]]] = defaultdict(dict)
    for (session, name), rivals in ranked.items():
        candidates[session][name] = [image for rank, image in rivals if rank == min(rivals)[0]]
    return candidates


def _scan(name: str, images: Sequence[Path], inheritance: Inheritance) -> Scan:
    image = images[0]
    try:
        if len(images) > 1:
            raise DataError(f"{_names(images)} would have the same outputs. Keep one, or filter for one.")
        bval, bvec = (inheritance.nearest(image, extension) for extension in (".bval", ".bvec"))
    except DataError as error:
        return Scan(name, (Source(image),), flags=(unreadable(error),))
    return Scan(name, (Source(image, tuple(inheritance.applicable(image, ".json")), bval, bvec),))


def _with_input(scan: Scan, channel: Input, candidates: dict[str, list[Path]]) -> Scan:
    """Add the image of the session whose name is most like the scan's."""
    own = scan.runs[0].entities.items()
    images = [image for rivals in candidates.values() for image in rivals]
    distances = [len(own ^ Source(image).entities.items()) for image in images]
    nearest = [image for image, distance in zip(images, distances, strict=True) if distance == min(distances)]
    if len(nearest) == 1:
        return replace(scan, other_inputs=(*scan.other_inputs, Source(nearest[0])))
    found = f"{_names(nearest)} fit equally; choose with --bids-filter-file" if nearest else "it has none"
    reason = f"The model also needs one {' or '.join(channel.suffixes)} image of this session, and {found}."
    return replace(scan, flags=(*scan.flags, unreadable(reason)))


def _report_unmatched(root: Path, scans: Sequence[Scan], selection: Selection, channel: Input) -> None:
    wanted = f"{datatype_of(channel)}/*_{'|'.join(channel.suffixes)}.nii[.gz] magnitude image"
    if not scans:
        narrowed = selection.subjects or selection.sessions or selection.filters
        raise NoMatchError(
            f"{root} has no {wanted}{' that the labels and filters match' if narrowed else ''}."
        )
    for key, labels in (("sub", selection.subjects or list_subjects(root)), ("ses", selection.sessions)):
        if absent := sorted(set(labels) - {scan.runs[0].entities.get(key) for scan in scans}):
            named = ", ".join(f"{key}-{label}" for label in absent[:_MAX_NAMED])
            more = f" and {len(absent) - _MAX_NAMED} more" if len(absent) > _MAX_NAMED else ""
            logger.warning("No %s was chosen for %s%s.", wanted, named, more)


def _names(images: Sequence[Path]) -> str:
    return " and ".join(image.name for image in images)
