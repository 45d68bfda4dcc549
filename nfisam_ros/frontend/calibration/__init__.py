"""The terms and the noise of the ranges and the odometry."""
