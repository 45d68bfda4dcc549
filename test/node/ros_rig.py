"""The real node in a process of its own, and the means to drive and watch it over DDS."""

import itertools
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import yaml

rclpy = pytest.importorskip("rclpy")

from nav_msgs.msg import Odometry  # noqa: E402
from std_msgs.msg import Header  # noqa: E402

from nfisam_ros.core.geometry import wrap  # noqa: E402
from nfisam_ros.io.messages.readings import odometry_reading  # noqa: E402
from nfisam_ros.node.demo import isolated  # noqa: E402
from nfisam_ros.node.outputs.messages import MESSAGES  # noqa: E402
from nfisam_ros.node.playing.outcome import collect  # noqa: E402
from nfisam_ros.node.playing.player import Player  # noqa: E402
from nfisam_ros.node.playing.remote import Remote  # noqa: E402
from nfisam_ros.settings import Settings  # noqa: E402
from nfisam_ros.simulator import Drive, Noise, Route  # noqa: E402

BEACONS = {"a": (6.0, 5.0), "b": (-5.0, 7.0), "c": (1.0, -4.0)}
_route = Route().forward(3).arc(3, 4.7).forward(6).arc(2, -5).forward(4)
LOOP = Drive(_route, BEACONS, _route.duration, 1, Noise(0.05), odometry_rate=10, range_rate=9)
# With exact odometry, the two mirrors of a beacon are equally likely.
STRAIGHT = replace(LOOP, route=Route().forward(8), duration=8, noise=Noise(0.05, 0, 0, 0))
_numbers = itertools.count()


def need_workspace(available, reason):
    """Skip, unless NFISAM_WORKSPACE says that everything must be there."""
    if not available:
        assert not os.environ.get("NFISAM_WORKSPACE"), reason
        pytest.skip(reason, allow_module_level=True)


def new_namespace():
    return f"/test_{os.getpid()}_{next(_numbers)}"


def pose_of(message):
    reading = odometry_reading(message, None)
    return np.array([reading.x, reading.y, reading.yaw])


def odometry_message(stamp, pose, frame="odom", child="base_link"):
    message = Odometry(
        header=Header(stamp=MESSAGES.time(stamp), frame_id=frame), child_frame_id=child
    )
    message.pose.pose = MESSAGES.pose(pose)
    return message


def assert_near(pose, truth, metres=0.4):
    assert np.linalg.norm(pose[:2] - truth[:2]) < metres, (pose, truth)
    assert abs(wrap(pose[2] - truth[2])) < 0.15, (pose, truth)


def assert_mapped(beacons, truth=BEACONS, metres=0.5):
    assert set(beacons) == set(truth)
    for name, place in truth.items():
        assert beacons[name].resolved, name
        assert np.linalg.norm(beacons[name].position - place) < metres, (name, beacons[name])


def write_csv_log(folder, drive=LOOP):
    """Returns the file of the truth."""
    rows = {"odometry": ["time,x,y,yaw"], "ranges": ["time,beacon,range"], "truth": ["time,x,y"]}
    for reading in drive.readings():
        if hasattr(reading, "yaw"):
            rows["odometry"].append(",".join(map(str, reading[:4])))
            rows["truth"].append(
                ",".join(map(str, [reading.stamp, *drive.poses(reading.stamp)[:2]]))
            )
        else:
            rows["ranges"].append(",".join(map(str, reading[:3])))
    folder.mkdir(exist_ok=True)
    for name, lines in rows.items():
        (folder / f"{name}.csv").write_text("\n".join(lines) + "\n")
    return folder / "truth.csv"


class Rig(Remote):
    """A context manager. /clock and TF are remapped into a namespace that no other test has."""

    def __init__(
        self,
        folder,
        program=("-m", "nfisam_ros.node"),
        remap=(),
        env=None,
        place=None,
        **parameters,
    ):
        if not rclpy.ok():
            rclpy.init()
        self.folder, (namespace, name) = folder, place or (new_namespace(), "nfisam")
        ros = self._ros = isolated(namespace) + [word for rule in remap for word in ("-r", rule)]
        params = folder / f"{namespace[1:]}_{name}.yaml"
        params.write_text(yaml.safe_dump({"/**": {"ros__parameters": {"seed": 0, **parameters}}}))
        self._log = params.with_suffix(".log")
        with self._log.open("w") as log:
            command = [sys.executable, *program, *ros, "--params-file", params]
            command += ["-r", f"nfisam:__node:={name}"] * bool(place)
            self.process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log, env=env)
        self.node = self.another_node("rig" + f"_{name}" * bool(place))
        super().__init__(self.node, name, timeout=240)
        self.player = None
        self._listening, self._due = [], np.inf
        self._sent = {"odometry": 0, "ranges": 0}  # Beside the player's.

    def another_node(self, name):
        """One in this process, and in the same namespace."""
        return rclpy.create_node(name, cli_args=self._ros)

    def beside(self, name, **parameters):
        """A second SLAM node in the same namespace."""
        return Rig(self.folder, place=(self.node.get_namespace(), name), **parameters)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.node.destroy_node()
        print(self.log)

    @property
    def log(self):
        return self._log.read_text()

    def wait(self, condition, what):
        def while_alive():
            assert self.process.poll() is None and time.monotonic() < self._due, self.log
            return condition()

        return super().wait(while_alive, what)

    def call(self, *arguments, **request):
        """A worker that is stuck must fail its test, and not hold up the others."""
        self._due = time.monotonic() + 240
        try:
            return super().call(*arguments, **request)
        finally:
            self._due = np.inf

    def wait_until_ready(self):
        super().wait_until_ready()
        self._timeout = 40  # The kernels are compiled by now.

    def wait_for_log(self, text):
        self.wait(lambda: text in self.log, repr(text))

    def wait_for_state(self, state):
        self.wait(lambda: self.values("solver").get("state") == state, state)

    def wait_for_tracking(self):
        """A log may end before the solver has caught up. Silence is named only if all is well."""
        reasons = "tracking", "no odometry has come lately"
        self.refresh()
        self.wait(lambda: self.parts["solver"].message in reasons, "tracking")

    def with_player(self):
        self.player = Player(self.node, Settings())
        self.connect(self.player.is_heard)
        return self

    def publisher(self, kind, topic, qos=1000):
        publisher = self.node.create_publisher(kind, topic, qos)
        self.wait(publisher.get_subscription_count, f"a subscription to {topic}")
        self.handshake()
        return publisher

    def send(self, feed, publisher, message):
        """Publish `odometry` or `ranges` that `settle` has to wait for."""
        publisher.publish(message)
        self._sent[feed] += 1

    def listen(self, topic, kind, qos=2000):
        heard = []
        self._listening.append(self.node.create_subscription(kind, topic, heard.append, qos))
        self.handshake()
        return heard

    def pause(self, seconds):
        """Only to show that something does not happen. What must happen is waited for."""
        end = time.monotonic() + seconds
        self.wait(lambda: time.monotonic() > end, "a pause")

    def play(self, readings, rate=30):
        self.player.play(readings, rate)

    def settle(self):
        """Wait for the messages on their way, which a request could overtake."""
        played = self.player.sent if self.player else {}
        sent = {name: count + played.get(name, 0) for name, count in self._sent.items()}
        self.refresh()
        self.wait(lambda: self._messages() == sent, f"the messages {sent}")

    def wait_for_value(self, part, key, is_right):
        def value():
            return self.values(part).get(key)

        self.wait(lambda: value() and is_right(float(value())), f"{key!r} of {part}")

    def wait_for_trouble(self, part, text):
        """The message of one part of the diagnostics, once it holds this text."""
        self.wait(lambda: text in getattr(self.parts.get(part), "message", ""), repr(text))
        return self.parts[part].message

    def finish(self):
        self.settle()
        self.succeed("finish")

    def outcome(self):
        self.settle()
        return collect(self)

    def succeed(self, service, *arguments, **request):
        answer = self.call(service, *arguments, **request)
        assert answer.success, answer.message
        return answer.message

    def stop_listening(self):
        while self._listening:
            self.node.destroy_subscription(self._listening.pop())

    def start_afresh(self):
        self.stop_listening()
        self.succeed("reset")
        return self

    def interrupt(self):
        """The exit code, which has to come within 2 s. A launch sends a second SIGINT."""
        self.process.send_signal(signal.SIGINT)
        time.sleep(0.05)
        self.process.send_signal(signal.SIGINT)
        return self.process.wait(timeout=1.95)
