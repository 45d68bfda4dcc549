"""SE(2) against GTSAM."""

import gtsam
import numpy as np
import pytest
from graph_tools import difference, slopes
from numpy.testing import assert_allclose

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.gaussian.curved import arc

HEADINGS = [0.0, 1e-9, -1e-5, 3e-4, 0.3, -0.49, 0.51, -2.0, 3.14, -3.14]
POSES = se2.as_pose(np.random.default_rng(0).normal(0, 5, (len(HEADINGS), 2)), HEADINGS)


def numbers(pose):
    return [pose.x(), pose.y(), pose.theta()]


@pytest.mark.parametrize("name", ["compose", "between"])
def test_products_agree_with_gtsam_and_broadcast(name):
    exact = [
        [numbers(getattr(gtsam.Pose2(*a), name)(gtsam.Pose2(*b))) for b in POSES] for a in POSES
    ]
    assert_allclose(difference(getattr(se2, name)(POSES[:, None], POSES), exact), 0, atol=1e-12)


def test_inverse_exp_and_log_agree_with_gtsam():
    poses = [gtsam.Pose2(*pose) for pose in POSES]
    assert_allclose(se2.inverse(POSES), [numbers(pose.inverse()) for pose in poses], atol=1e-12)
    assert_allclose(se2.exp(POSES), [numbers(gtsam.Pose2.Expmap(x)) for x in POSES], atol=1e-7)
    assert_allclose(se2.log(POSES), [gtsam.Pose2.Logmap(pose) for pose in poses], atol=1e-7)


def test_points_change_frames_as_in_gtsam():
    poses, point = [gtsam.Pose2(*pose) for pose in POSES], np.array([2.0, -7.0])
    assert_allclose(se2.transform(POSES, point), [pose.transformFrom(point) for pose in poses])
    assert_allclose(se2.untransform(POSES, point), [pose.transformTo(point) for pose in poses])
    assert_allclose(se2.rotation(POSES[:, 2]), [pose.rotation().matrix() for pose in poses])


def test_the_jacobian_of_log_equals_differences():
    assert_allclose(se2.log_jacobian(POSES), slopes(se2.log, POSES), atol=1e-7)


def test_the_compiled_arc_is_the_exponential():
    assert_allclose([arc(*twist) for twist in POSES], se2.exp(POSES)[:, :2], atol=1e-4)


def test_wrapping_keeps_the_direction():
    angles = np.linspace(-20, 20, 101)
    assert np.abs(se2.wrap(angles)).max() <= np.pi
    assert_allclose(np.exp(1j * se2.wrap(angles)), np.exp(1j * angles))


def test_the_mean_heading_is_circular():
    mean = se2.mean_pose(np.array([[0, 0, np.pi - 0.1], [2, 4, 0.3 - np.pi]]))
    assert_allclose(mean, [1, 2, 0.1 - np.pi])


def test_alignment_agrees_with_gtsam():
    rng = np.random.default_rng(1)
    source = rng.normal(0, 5, (20, 2))
    target = se2.transform(np.array([3, -8, 2.5]), source) + rng.normal(0, 0.5, source.shape)
    exact = gtsam.Pose2.Align(np.asfortranarray(target.T), np.asfortranarray(source.T))
    assert_allclose(se2.align(source, target), numbers(exact))
