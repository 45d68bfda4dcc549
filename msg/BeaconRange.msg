# One range between two beacons. Another robot is no beacon.

std_msgs/Header header
string first
string second
float64 range     # In metres.
float64 variance  # In square metres. 0 if unknown.
