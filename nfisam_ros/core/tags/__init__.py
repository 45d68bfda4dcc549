"""Tracks with no odometry: a motion model is their backbone, and every sensor is a factor on it."""
