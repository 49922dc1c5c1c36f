"""Simulated b0 scans for the tests of locating and segmenting."""

from dataclasses import replace
from functools import cache

from bids_dcn.simulate.acquisition import CEREBELLUM, Protocol, acquire
from bids_dcn.simulate.head import draw_head


@cache
def b0_scan(*, whole_head=False, voxel_mm=(2.0, 2.0, 2.0), **anatomy):
    protocol = replace(Protocol() if whole_head else CEREBELLUM, shells=((0, 1),), voxel_mm=voxel_mm)
    return acquire(replace(draw_head(7), **anatomy), protocol)
