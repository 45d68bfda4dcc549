"""Readings from ROS messages, for the node and for bags alike."""
