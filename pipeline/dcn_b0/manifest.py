"""Everything in the dcn-b0 bundle but its weights."""

from pathlib import Path

import numpy as np

from bids_dcn import template
from bids_dcn.files import file_checksum
from bids_dcn.geometry import Volume, resample
from bids_dcn.images import write_volume
from bids_dcn.segment.bundle import Box, Input, Limits, Manifest, Member, StoredFile, write_manifest
from bids_dcn.simulate.head import LABELS

BOX = Box(centre=(14, -58, -34), shape=(32, 40, 32), voxel_mm=1.1, mirror=True, structures=template.NUCLEI)
PRIOR_REACH_MM = {"dentate": 6.5, "interposed": 5.0}
LIMITS = {
    "dentate": Limits(
        volume_mm3=(300, 1300),
        max_voxel_mm=3.5,
        min_contrast=0.11,
        min_cnr=1.0,
        min_agreement=0.9,
        max_lesion_share=0.4,
    ),
    "interposed": Limits(
        volume_mm3=(10, 130),
        max_voxel_mm=1.5,
        min_contrast=0.06,
        min_cnr=0.5,
        min_agreement=0.7,
        max_lesion_share=0.8,
        row_only=True,
    ),
}


def write_bundle(folder: Path, members: list[Member]) -> None:
    """Write the prior and ``model.json`` beside the members' weights."""
    prior = folder / "prior.nii.gz"
    write_volume(prior, _prior())
    stored = StoredFile(file=prior.name, sha256=file_checksum(prior))
    manifest = Manifest(
        name="dcn-b0",
        description="Dentate and interposed nuclei on the mean b0",
        seg="dcn",
        inputs=(Input(name="b0", suffixes=("dwi",)),),
        normalisation="centre-median",
        labels=LABELS,
        boxes=(BOX.model_copy(update={"members": tuple(members), "prior": stored}),),
        qc=LIMITS,
        trained_on=(
            "Synthetic nuclei drawn on 11 public b0 scans of 8 people, the ICBM 2009c templates "
            "and 16 SynthSeg label maps. No manual label of the nuclei was used."
        ),
    )
    write_manifest(folder, manifest)


def _prior() -> Volume:
    """2 in each mean shape, 1 within its reach, and 0 elsewhere."""
    distances = template.nucleus_distances()
    priors = []
    for column, nucleus in enumerate(template.NUCLEI):
        distance = resample(Volume(distances.data[..., column], distances.affine), BOX.grid).data
        priors.append((distance < 0).astype(np.uint8) + (distance < PRIOR_REACH_MM[nucleus]))
    return Volume(np.stack(priors, axis=-1), BOX.grid.affine)
