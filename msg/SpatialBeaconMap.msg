# As BeaconMap, with the covariance of z.

std_msgs/Header header
SpatialBeacon[] beacons
