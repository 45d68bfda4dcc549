"""Each kind of odometry in a bag gives the poses of the base."""

import numpy as np
import pytest
from bag_tools import Types, header
from front_end_helpers import only, run
from scipy.spatial.transform import Rotation

from nfisam_ros.core.geometry import between
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.io.logs.speeds import Integrator
from nfisam_ros.io.messages.frames import Frames
from nfisam_ros.io.messages.odometry import OdometryExtractor
from nfisam_ros.settings.load import make_settings

NEW = Types()
TIMES = 100 + np.arange(60) / 10
SPEED, TURN_RATE = 1.0, 0.5
TURNED = TURN_RATE * (TIMES - 100)
TRUTH = np.c_[2 * np.sin(TURNED), 2 - 2 * np.cos(TURNED), TURNED]
SAME = np.eye(4)


def matrix(shift, turn):
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = turn.as_matrix(), shift
    return result


CAMERA = matrix((0.4, -0.2, 0.7), Rotation.from_euler("ZYX", [1.0, 0.4, -0.2]))
OPTICAL = matrix((0.4, 0, 0), Rotation.from_matrix([[0, 0, 1], [-1, 0, 0], [0, -1, 0]]))


def fields(values):
    return dict(zip("xyzw", map(float, values), strict=False))


def quaternion(placed):
    return fields(Rotation.from_matrix(placed[:3, :3]).as_quat())


def pose(planar, child=SAME, frame=SAME):
    base = matrix((*planar[:2], 0), Rotation.from_euler("z", planar[2]))
    placed = np.linalg.inv(frame) @ base @ child
    return {"position": fields(placed[:3, 3]), "orientation": quaternion(placed)}


def twist(child=SAME):
    angular = np.array([0, 0, TURN_RATE])
    linear = np.array([SPEED, 0, 0]) + np.cross(angular, child[:3, 3])
    return {"linear": fields(linear @ child[:3, :3]), "angular": fields(angular @ child[:3, :3])}


def static(parent, child, placed):
    transform = {"translation": fields(placed[:3, 3]), "rotation": quaternion(placed)}
    link = {"header": header(0, parent), "child_frame_id": child, "transform": transform}
    return "/tf_static", 200, NEW("tf2_msgs/TFMessage", transforms=[link])


def odometry(time, given, moving=None, child="", frame="odom"):
    parts = {"pose": {"pose": given}, "twist": {"twist": moving or {}}}
    return NEW("nav_msgs/Odometry", header=header(time, frame), child_frame_id=child, **parts)


def stamped(kind, time, frame="odom", **given):
    return NEW(f"geometry_msgs/{kind}", header=header(time, frame), **given)


def read(tmp_path, make, others=(), topic="/odom", **values):
    messages = [(topic, time, make(time, at)) for time, at in zip(TIMES, TRUTH, strict=True)]
    messages += [("/ranges", 101, NEW.range(101, "A", 2)), *others]
    bag, warnings = tmp_path / str(len(list(tmp_path.iterdir()))), []
    readings = list(open_log(str(NEW.write(bag, messages)), make_settings(values), warnings.append))
    warnings += [line for line in run(readings).warnings if "does not point up" in line]
    return np.array([each[1:4] for each in only(readings, OdometryReading)]), warnings


ZERO = pose((0, 0, 0))
KINDS = {
    "pose": lambda t, at: stamped("PoseStamped", t, pose=pose(at)),
    "pose with covariance": lambda t, at: stamped(
        "PoseWithCovarianceStamped", t, pose={"pose": pose(at)}
    ),
    "twist": lambda t, at: NEW("geometry_msgs/Twist", **twist()),
    "twist stamped": lambda t, at: stamped("TwistStamped", t, twist=twist()),
    "twist with covariance": lambda t, at: stamped(
        "TwistWithCovarianceStamped", t, twist={"twist": twist()}
    ),
    "twist of a camera": lambda t, at: stamped("TwistStamped", t, "camera", twist=twist(CAMERA)),
    "twist beside zeros": lambda t, at: odometry(t, ZERO, twist()),
    "twist beside no quaternion": lambda t, at: odometry(t, {}, twist()),
    "twist beside a heading": lambda t, at: odometry(
        t, pose((0, 0, at[2])), {"linear": {"x": SPEED}}
    ),
    "camera": lambda t, at: odometry(t, pose(at, CAMERA), twist(CAMERA), "camera"),
    "camera from its start": lambda t, at: odometry(
        t, pose(at, CAMERA, CAMERA), {}, "camera", "vo"
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_the_path_of_the_base(tmp_path, kind):
    links = static("base_link", "camera", CAMERA), static("odom", "vo", CAMERA)
    poses, warnings = read(tmp_path, KINDS[kind], links)
    assert poses[1:] == pytest.approx(TRUTH[1:], abs=1e-6)
    assert ["integrated" in line for line in warnings] == [True] * kind.startswith("twist")


def test_a_stamped_pose_is_of_the_frame_that_odom_child_frame_names(tmp_path):
    def make(time, at):
        return stamped("PoseStamped", time, pose=pose(at, CAMERA))

    links = [static("base_link", "camera", CAMERA)]
    assert read(tmp_path, make, links, odom_child_frame="camera")[0] == pytest.approx(TRUTH)


def test_a_child_frame_that_nothing_places_is_warned_of_and_both_cures_work(tmp_path):
    def make(time, at):
        return odometry(time, pose(at), child="body")

    poses, (warning,) = read(tmp_path, make)
    assert poses == pytest.approx(TRUTH)
    assert warning.endswith("put that transform on /tf_static, or set base_frame to body")
    assert read(tmp_path, make, base_frame="body")[1] == []
    assert read(tmp_path, make, [static("base_link", "body", SAME)])[1] == []


def test_an_optical_frame_is_warned_of_and_static_transforms_cure_it(tmp_path):
    def make(time, at):
        return odometry(time, pose(at, OPTICAL, OPTICAL), child="optical", frame="vo")

    assert sum("z does not point up" in line for line in read(tmp_path, make)[1]) == 1
    links = static("base_link", "optical", OPTICAL), static("odom", "vo", OPTICAL)
    poses, warnings = read(tmp_path, make, links)
    assert poses == pytest.approx(TRUTH) and not warnings


def test_goals_and_commands_are_not_taken_for_odometry_unless_named(tmp_path):
    others = [
        ("/goal_pose", 101, KINDS["pose"](101, (9, 9, 0))),
        ("/cmd_vel", 101, NEW("geometry_msgs/Twist")),
    ]
    poses, (warning,) = read(tmp_path, KINDS["pose"], others, "/local")
    assert poses == pytest.approx(TRUTH) and warning.startswith("taking /local (")
    assert read(tmp_path, KINDS["pose"], others, "/local", odom_topic="/local")[1] == []
    with pytest.raises(InputError, match="record the robot's odometry"):
        read(tmp_path, KINDS["twist"], topic="/cmd_vel")


def test_tf_goes_before_a_stamped_pose_and_may_pass_through_a_moving_link(tmp_path):
    links = [
        ("/tf", 100, NEW.transform(100, "level", "base_link", (0, 1, 0))),
        ("/tf", 101, NEW.transform(101, "odom", "level", (5, 0, 0), np.pi / 2)),
    ]
    poses, _ = read(tmp_path, KINDS["pose"], links, "/local")
    assert poses == pytest.approx(np.array([[4, 0, np.pi / 2]]))


def extracted(messages, received=None, **options):
    settings, warnings = make_settings({}), []
    extractor = OdometryExtractor(settings, Frames(settings), warnings.append, **options)
    arrivals = received or [None] * len(messages)
    return [extractor.reading(*each) for each in zip(messages, arrivals, strict=True)], warnings


def test_the_noisy_twist_of_a_robot_at_rest_is_not_integrated():
    noise = {"linear": {"x": 0.01}, "angular": {"z": 0.02}}
    readings, warnings = extracted([odometry(time, ZERO, noise) for time in range(1, 200)])
    assert {each[1:4] for each in readings} == {(0, 0, 0)} and not warnings


def test_a_pose_that_comes_to_life_goes_on_from_the_integrated_one():
    late = [(0, 0, 0)] * 20 + list(between(TRUTH[20], TRUTH[20:]))
    moving = [twist()] * 30 + [{}] * 30
    messages = [odometry(t, pose(at), v) for t, at, v in zip(TIMES, late, moving, strict=True)]
    assert np.array([each[1:4] for each in extracted(messages)[0]]) == pytest.approx(TRUTH)


@pytest.mark.parametrize("error", [-50.0, -3.0, 3.0, 1e6])
def test_stray_stamps_and_disorder_leave_no_trace_in_the_integral(error):
    times = TIMES.copy()
    times[20:22] += error
    times[[40, 41]] = times[[41, 40]]
    integrator = Integrator((0, 0, 0), lambda _: None)
    poses = [integrator.advance(time, (SPEED, 0, TURN_RATE)) for time in times]
    assert (poses[40], poses[-1]) == (pytest.approx(TRUTH[41]), pytest.approx(TRUTH[-1]))


def test_a_long_pause_in_the_speeds_is_no_motion_and_is_warned_of():
    warnings = []
    integrator = Integrator((0, 0, 0), warnings.append)
    assert [integrator.advance(time, (1, 0, 0))[0] for time in (0, 2, 60, 61)] == [0, 2, 2, 3]
    assert len(warnings) == 1 and "pause for 58 s" in warnings[0]


@pytest.mark.parametrize("wall_clock_stepped", [False, True])
def test_the_integral_starts_again_when_a_bag_loops_but_not_when_the_clock_steps(
    wall_clock_stepped,
):
    stamps = [*TIMES, *(TIMES - 30)]
    received = stamps if wall_clock_stepped else [*TIMES, *(TIMES + 6)]
    messages = [KINDS["twist stamped"](time, None) for time in stamps]
    readings, _ = extracted(messages, received, wall_clock=True)
    assert readings[60][1:4] == pytest.approx(TRUTH[-1] * wall_clock_stepped)
    assert wall_clock_stepped or run(readings).restarts == ["time"]
