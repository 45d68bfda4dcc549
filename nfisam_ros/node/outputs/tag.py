"""A tag's pose at each update, and `map` to its base on TF."""

from threading import Event

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry

from nfisam_ros.node import optional
from nfisam_ros.node.outputs.messages import MESSAGES
from nfisam_ros.node.scope import Scope
from nfisam_ros.publishing.poses import tag_pose, tag_twist


class TagOutput:
    """Call `publish` as often as the worker can have a new estimate."""

    def __init__(self, scope: Scope, active: Event) -> None:
        settings = scope.settings
        self._settings, self._scope, self._active = settings, scope, active
        self._pose = scope.publisher(PoseWithCovarianceStamped, "~/pose", 100)
        self._odometry = scope.publisher(Odometry, "~/odometry", 100)
        has_tf = settings.publish_tf and optional.TFMessage
        self._tf = scope.publisher(optional.TFMessage, "/tf", 100) if has_tf else None
        self._stamp: float | None = None

    def publish(self) -> None:
        estimate = self._scope.pose
        if estimate is None or estimate.stamp == self._stamp or not self._active.is_set():
            return
        self._stamp, base = estimate.stamp, self._settings.base_frame
        self._pose.publish(pose := tag_pose(MESSAGES, estimate, self._settings.map_frame))
        if self._odometry.get_subscription_count():
            self._odometry.publish(MESSAGES.odometry(pose, base, tag_twist(estimate)))
        if self._tf:
            self._tf.publish(MESSAGES.transform(pose.header, base, estimate.pose))
