"""The pose at the odometry's rate, between the solver's estimates. It needs no ROS."""
