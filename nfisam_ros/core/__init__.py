"""The solver. It knows no ROS, files or threads."""
