"""The pose at the odometry's rate, and `map` to `odom` on TF."""

from threading import Event

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.clock import Clock, ClockType

from nfisam_ros.frontend.readings import OdometryReading
from nfisam_ros.frontend.snapshot import PoseEstimate
from nfisam_ros.node import optional
from nfisam_ros.node.outputs.messages import MESSAGES
from nfisam_ros.node.scope import Scope
from nfisam_ros.publishing.dead_reckoning import DeadReckoning
from nfisam_ros.publishing.poses import RobotPose


class PoseOutput:
    """Both run on the executor's thread, from the worker's latest estimate or before its first."""

    def __init__(self, scope: Scope, active: Event) -> None:
        node, settings, worker = scope.node, scope.settings, scope.worker
        self._node, self._scope, self._active = node, scope, active
        self._robot = RobotPose(MESSAGES, settings)
        # Otherwise odometry tells no place in the map.
        is_alone = not (scope.track or worker.awaits_map)
        self._reckoning = DeadReckoning(settings, worker.given) if is_alone else None
        self._pose = scope.publisher(PoseWithCovarianceStamped, "~/pose", 100)
        self._odometry = scope.publisher(Odometry, "~/odometry", 100)
        if settings.publish_tf and optional.TFMessage:
            self._tf = scope.publisher(optional.TFMessage, "/tf", 100)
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
        if not self._robot.follow(reading):
            return
        if self._reckoning:
            self._reckoning.follow(self._robot.reading)
        estimate = self._estimate()
        publish = publish and self._active.is_set()
        wanted = [
            publish and each.get_subscription_count() for each in (self._pose, self._odometry)
        ]
        if any(wanted) and (pose := self._robot.pose(estimate, reading.time - shift)):
            if wanted[0]:
                self._pose.publish(pose)
            if wanted[1]:
                self._odometry.publish(self._robot.odometry(pose))

    def has_jumped_since(self, estimate: PoseEstimate) -> bool:
        """Whether the odometry has restarted, and the solver is yet to learn of it."""
        return self._robot.follower.has_jumped_since(estimate)

    def on_tf(self, reading: OdometryReading) -> None:
        """Take the base's pose in `odom_frame`, as TF has it."""
        self._robot.follower.alignment.add_tf(reading)

    def _estimate(self) -> PoseEstimate | None:
        state = self._scope.state
        if state.pose or state.error or self._scope.worker.has_restarted:
            self._reckoning = None
        return self._reckoning.estimate() if self._reckoning else state.pose

    def _send_transform(self) -> None:
        now = self._node.get_clock().now().nanoseconds / 1e9
        if (message := self._robot.transform(self._estimate(), now)) and self._active.is_set():
            self._tf.publish(message)
