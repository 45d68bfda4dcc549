"""A cloud of samples is parted into its modes."""

import numpy as np
import pytest

from nfisam_ros.core.modes import plane_groups


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("strays", [0, 1, 3])
def test_a_collapsed_cloud_is_one_mode_and_brings_no_warning(strays):
    points = np.tile([3.0, 4.0], (500, 1))
    points[:strays] += 1
    assert [len(rows) for rows in plane_groups(points, arcs=True)] == [500]
