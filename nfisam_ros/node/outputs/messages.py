"""The messages of rclpy."""

from nfisam_ros.node.optional import find_type
from nfisam_ros.publishing.messages import Messages

MESSAGES = Messages(find_type)
