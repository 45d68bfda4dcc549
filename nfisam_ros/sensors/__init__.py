"""The kinds of sensor besides ranges and odometry. Each is one class, and a user's own is too."""
