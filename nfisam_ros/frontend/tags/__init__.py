"""The front end of a tag, which has no odometry."""
