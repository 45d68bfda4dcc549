import numpy as np
import pytest

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.errors import InputError
from nfisam_ros.io.logs.truth import Truth
from nfisam_ros.io.results.files import write_trajectory
from nfisam_ros.runs.score import beacon_errors, trajectory_error, truth_in_map

STAMPS = 1.7e9 + 0.25 * np.arange(200)
TURN = np.linspace(0, 5, 200)
PATH = np.column_stack([3 * TURN + np.cos(TURN), 6 * np.sin(TURN), se2.wrap(TURN)])
ELSEWHERE = np.array([40.0, -7.0, 2.0])
TRUTH = Truth(STAMPS, PATH[:, :2], {"a": np.array([1.0, 9.0]), "unheard": np.zeros(2)})


def test_the_error_of_a_written_trajectory_is_evos(tmp_path):
    from evo.core import metrics, sync
    from evo.tools.file_interface import read_tum_trajectory_file

    noisy = se2.compose(ELSEWHERE, PATH + np.random.default_rng(0).normal(0, 0.3, PATH.shape))[::3]
    write_trajectory(tmp_path / "true.tum", STAMPS, PATH)
    write_trajectory(tmp_path / "mine.tum", STAMPS[::3], noisy)
    true, mine = (read_tum_trajectory_file(tmp_path / name) for name in ("true.tum", "mine.tum"))
    assert mine.check()[0]
    np.testing.assert_allclose(mine.get_orientations_euler()[:, 2], noisy[:, 2], atol=1e-7)
    true, mine = sync.associate_trajectories(true, mine)
    mine.align(true)
    ape = metrics.APE(metrics.PoseRelation.translation_part)
    ape.process_data((true, mine))
    expected = ape.get_statistic(metrics.StatisticsType.rmse)
    assert trajectory_error(STAMPS[::3], noisy[:, :2], TRUTH) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("distortion", [(1, -1), (1.2, 1.2)], ids=["mirrored", "scaled"])
def test_alignment_is_rigid(distortion):
    assert trajectory_error(STAMPS, PATH[:, :2] * distortion, TRUTH) > 1


def test_the_truth_is_interpolated_but_not_extended_or_bridged():
    line = np.column_stack([np.arange(100.0), np.zeros(100)])
    known = np.r_[10:30, 70:90]
    truth = Truth(known.astype(float), line[known], {})
    estimate = line + np.array([0.5, 0])
    estimate[np.r_[:10, 29:70, 89:100]] += 50
    assert trajectory_error(np.arange(100) + 0.5, estimate, truth) < 1e-9


def test_beacons_are_scored_under_the_trajectorys_alignment():
    aligned = truth_in_map(STAMPS, se2.compose(ELSEWHERE, PATH), TRUTH)
    place = se2.transform(ELSEWHERE, np.array([1.3, 9.4]))
    beacon = Beacon(True, (Mode(1.0, place, np.eye(2)),))
    assert beacon_errors({"a": beacon, "unsurveyed": beacon}, aligned) == {"a": pytest.approx(0.5)}


def test_a_truth_on_another_clock_is_refused():
    with pytest.raises(InputError, match="same clock"):
        trajectory_error(STAMPS - STAMPS[0], PATH, TRUTH)
