"""What is published, as messages of rclpy or of rosbags. The node and a replay share it."""
