from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from bids_dcn.flags import Flag, scan_status
from bids_dcn.geometry import Volume
from bids_dcn.measure.diffusion_qc import check_diffusion
from bids_dcn.measure.tables import asymmetry_rows, describe_columns, measure_nuclei, stats_rows, unmeasured
from bids_dcn.segment.bundle import Label
from pipeline.check_diffusion import given_nuclei

AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])
USUAL = {"fa": 0.3, "md": 7e-4, "ad": 9e-4, "rd": 6e-4, "mk": 1.0, "ak": 0.9, "rk": 1.2}


def nuclei(**values):
    """A row of voxels for each label. ``md`` sets the first row's values, ``md_2`` the third's."""
    shares = np.zeros((4, 4, 1, 4), np.float32)
    for place, row in enumerate([[1, 1, 0.5, 0.5], [1, 1, 1, 1], [0.25, 0.25, 0, 0], [0.5, 0, 0, 0]]):
        shares[place, :, 0, place] = row
    maps = {name: Volume(np.full((4, 4, 1), value), AFFINE) for name, value in USUAL.items()}
    for key, row in values.items():
        name, _, place = key.partition("_")
        maps[name].data[int(place or 0), :, 0] = row
    return measure_nuclei(given_nuclei(Volume(shares, AFFINE)), maps)


def findings(measured, snr=None):
    return check_diffusion(measured, SimpleNamespace(motion=None, snr=snr))[0]


def test_voxels_are_weighted_by_their_share():
    row = stats_rows(nuclei(fa=[0.2, 0.2, 0.2, 0.5]), [])[0]
    assert (row["volume_mm3"], row["n_voxels"], row["qc"]) == (pytest.approx(24), 4, "pass")
    assert (row["fa"], row["fa_median"], row["fa_sd"]) == pytest.approx((0.25, 0.2, 0.0125**0.5))
    assert list(row) == list(describe_columns())
    assert list(row)[:10] == ["nucleus", "hemi", "volume_mm3", *USUAL]


def test_csf_is_kept_out_of_every_mean_but_not_the_volume():
    row = stats_rows(nuclei(md=[7e-4, 7e-4, 7e-4, 1.2e-3], fa=[0.3, 0.3, 0.3, 0.1]), [])[0]
    assert (row["md"], row["fa"], row["volume_mm3"], row["n_csf"]) == pytest.approx((7e-4, 0.3, 24, 1))


def test_an_evenly_raised_diffusivity_is_not_taken_for_csf():
    row = stats_rows(nuclei(md=1.2e-3), [])[0]
    assert (row["md"], row["n_csf"]) == pytest.approx((1.2e-3, 0))


def test_wild_kurtosis_is_counted_and_leaves_the_tensor_alone():
    row = stats_rows(nuclei(mk=[1, 1, -40, np.nan], fa=[0.3, 0.3, 0.6, 0.6]), [])[0]
    assert (row["mk"], row["fa"], row["n_implausible"]) == pytest.approx((1, 0.4, 2))
    assert stats_rows(nuclei(mk=np.nan), [])[0]["mk"] is None


def test_a_smaller_left_side_is_negative():
    dentate, interposed = asymmetry_rows(nuclei(), [Flag("x", "warn", "", "interposed", "R", row_only=True)])
    assert (dentate["volume_mm3"], dentate["md"]) == pytest.approx((-1 / 3.5, 0))
    assert (dentate["qc"], interposed["qc"]) == ("pass", "warn")


@pytest.mark.parametrize("has_segmentation", [True, False])
def test_a_failed_scan_has_no_numbers(has_segmentation):
    measured = nuclei() if has_segmentation else unmeasured([one.label for one in nuclei()])
    flags = [Flag("lesion", "fail", "", "dentate", "L")]
    for row in stats_rows(measured, flags) + asymmetry_rows(measured, flags):
        assert row["qc"] == "fail"
        assert {key for key, value in row.items() if value is not None} <= {"nucleus", "hemi", "qc"}


def test_any_map_and_labels_without_sides():
    segmentation = given_nuclei(Volume(np.ones((2, 2, 2, 1), np.float32), AFFINE))
    segmentation = replace(segmentation, labels=(Label(index=1, nucleus="csf"),))
    image = Volume(np.full((2, 2, 2), -0.05), AFFINE)
    measured = measure_nuclei(segmentation, {"mean_value": image}, ["mean_value"])
    (row,) = stats_rows(measured, [])
    assert row["mean_value"] == pytest.approx(-0.05) and row["hemi"] is None
    assert list(row) == list(describe_columns(["mean_value"])) and asymmetry_rows(measured, []) == []


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ({"md": 1e-4}, "implausible_diffusivity"),
        ({"md": 3e-3}, "implausible_diffusivity"),
        ({"md": [7e-4, 7e-4, 2e-3, 2e-3]}, "csf_in_nucleus"),
        ({"fa": 0.8}, "implausible_anisotropy"),
        ({"mk": 2.5}, "implausible_kurtosis"),
        ({"mk": [1, -9, 1, 1]}, "many_implausible_voxels"),
    ],
)
def test_an_implausible_dentate_warns(values, code):
    flags = findings(nuclei(**values))
    assert [(flag.code, flag.hemi) for flag in flags] == [(code, "L")] and scan_status(flags) == "warn"


def test_an_implausible_interposed_marks_only_its_row():
    measured = nuclei(md_2=3e-3)
    assert scan_status(findings(measured)) == "pass"
    assert [row["qc"] for row in stats_rows(measured, findings(measured))] == ["pass", "pass", "warn", "pass"]


def test_low_snr_warns():
    assert not findings(nuclei(), snr=20) and findings(nuclei(), snr=5)[0].code == "low_snr"
