"""The pose at the odometry's rate, and `map` to `odom` on TF."""

from threading import Event

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.clock import Clock, ClockType
from rclpy.duration import Duration
from std_msgs.msg import Header

from nfisam_ros.core.geometry import compose, with_z
from nfisam_ros.frontend.intake.climb import CLIMB
from nfisam_ros.frontend.intake.front_end import FARTHEST
from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.frontend.snapshot import PoseEstimate
from nfisam_ros.node import optional
from nfisam_ros.node.outputs.messages import odometry_message, pose_message, tf_message, to_time
from nfisam_ros.node.pose.dead_reckoning import DeadReckoning
from nfisam_ros.node.pose.follower import Follower
from nfisam_ros.node.pose.speedometer import Speedometer
from nfisam_ros.node.scope import Scope


class PoseOutput:
    """Both run on the executor's thread, from the worker's latest estimate or before its first."""

    def __init__(self, scope: Scope, active: Event) -> None:
        node, settings, worker = scope.node, scope.settings, scope.worker
        self._node, self._settings, self._scope, self._active = node, settings, scope, active
        self._follower = Follower(settings.odometry_jump, settings.correction_rate)
        is_alone = not (
            scope.track or worker.awaits_map
        )  # Else odometry tells no place in the map.
        self._reckoning = DeadReckoning(settings, worker.given) if is_alone else None
        self._pose = node.create_publisher(PoseWithCovarianceStamped, scope.topic("~/pose"), 100)
        self._odometry = node.create_publisher(Odometry, scope.topic("~/odometry"), 100)
        self._speeds, self._z = Speedometer(), 0.0
        if settings.publish_tf and optional.TFMessage:
            self._tf = node.create_publisher(optional.TFMessage, scope.topic("/tf"), 100)
            # In simulated time it pauses with the bag, or tf2 would complain of repeated stamps.
            # On the wall clock it would stall for as long as that is set back.
            simulated = node.get_parameter("use_sim_time").value
            clock = node.get_clock() if simulated else Clock(clock_type=ClockType.STEADY_TIME)
            node.create_timer(1 / settings.tf_rate, self._send_transform, clock=clock)
        elif settings.publish_tf:
            text = "tf2_msgs is not installed, so the node runs without TF"
            node.get_logger().warning(text, once=True)

    def on_odometry(self, reading: OdometryReading, shift: float, *, publish: bool) -> None:
        """Take odometry whose time is `shift` ahead of its message's, after a step of the clock."""
        self._z = reading.z if abs(reading.z) < FARTHEST else self._z  # As in the front end.
        reading = reading._replace(z=self._z)
        if not self._follower.follow(reading):
            self._speeds.restart()
            return
        self._speeds.follow(reading)
        if self._reckoning:
            self._reckoning.follow(reading)
        estimate = self._estimate()
        publish = publish and self._active.is_set()
        wanted = [
            publish and each.get_subscription_count() for each in (self._pose, self._odometry)
        ]
        if any(wanted) and (located := self._follower.locate(reading, estimate)):
            stamp = to_time(reading.time - shift)
            header = Header(stamp=stamp, frame_id=self._settings.map_frame)
            (pose, covariance), tilt = located, (reading.roll, reading.pitch)
            if len(pose) < 4:  # As on TF, so that nothing jumps at take-off.
                pose, covariance = with_z(pose, reading.z), np.pad(covariance, (0, 1))
                covariance[3, 3] = CLIMB**2
            message = pose_message(header, pose, covariance, tilt)
            if wanted[0]:
                self._pose.publish(message)
            if wanted[1]:
                twist = self._speeds.twist()
                self._odometry.publish(odometry_message(message, self._settings.base_frame, twist))

    def has_jumped_since(self, estimate: PoseEstimate) -> bool:
        """Whether the odometry has restarted, and the solver is yet to learn of it."""
        return self._follower.has_jumped_since(estimate)

    def on_tf(self, reading: OdometryReading) -> None:
        """Take the base's pose in `odom_frame`, as TF has it."""
        self._follower.alignment.add_tf(reading)

    def _estimate(self) -> PoseEstimate | None:
        state = self._scope.state
        if state.pose or state.error or self._scope.worker.has_restarted:
            self._reckoning = None
        return self._reckoning.estimate() if self._reckoning else state.pose

    def _send_transform(self) -> None:
        map_to_odom = self._follower.map_to_odom(self._estimate())
        if map_to_odom is not None and self._active.is_set():
            settings = self._settings
            map_to_odom = compose(
                map_to_odom, self._follower.alignment.offset()[: len(map_to_odom)]
            )
            stamp = self._node.get_clock().now() + Duration(seconds=settings.transform_tolerance)
            header = Header(stamp=stamp.to_msg(), frame_id=settings.map_frame)
            self._tf.publish(tf_message(header, settings.odom_frame, map_to_odom))
