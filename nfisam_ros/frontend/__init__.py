"""Timed odometry and ranges in, a map out. The node and the replay share it."""
