"""A tag's pose at each update, and `map` to its base on TF."""

from threading import Event

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from std_msgs.msg import Header

from nfisam_ros.core import geometry as se2
from nfisam_ros.frontend.readings import UNKNOWN_VARIANCE
from nfisam_ros.frontend.snapshot import PoseEstimate
from nfisam_ros.node import optional
from nfisam_ros.node.outputs.messages import odometry_message, pose_message, tf_message, to_time
from nfisam_ros.node.scope import Scope


class TagOutput:
    """Call `publish` as often as the worker can have a new estimate."""

    def __init__(self, scope: Scope, active: Event) -> None:
        node, settings = scope.node, scope.settings
        self._settings, self._scope, self._active = settings, scope, active
        self._pose = node.create_publisher(PoseWithCovarianceStamped, scope.topic("~/pose"), 100)
        self._odometry = node.create_publisher(Odometry, scope.topic("~/odometry"), 100)
        has_tf = settings.publish_tf and optional.TFMessage
        self._tf = (
            node.create_publisher(optional.TFMessage, scope.topic("/tf"), 100) if has_tf else None
        )
        self._stamp: float | None = None

    def publish(self) -> None:
        estimate = self._scope.pose
        if estimate is None or estimate.stamp == self._stamp or not self._active.is_set():
            return
        self._stamp, base = estimate.stamp, self._settings.base_frame
        header = Header(stamp=to_time(estimate.stamp), frame_id=self._settings.map_frame)
        message = pose_message(header, estimate.pose, estimate.covariance)
        message.pose.covariance[[14, 21, 28][len(estimate.pose) - 3 :]] = UNKNOWN_VARIANCE
        self._pose.publish(message)
        if self._odometry.get_subscription_count():
            self._odometry.publish(odometry_message(message, base, _twist(estimate)))
        if self._tf:
            self._tf.publish(tf_message(header, base, estimate.pose))


def _twist(estimate: PoseEstimate) -> np.ndarray | None:
    """Along the base's axes."""
    if (rates := estimate.rates) is None:
        return None
    return np.array([*se2.rotate(-estimate.pose[2], rates[:2]), se2.z_of(rates), 0, 0, rates[2]])
