# Every beacon heard so far. Empty after a reset and after the solver has failed.

std_msgs/Header header
Beacon[] beacons
