"""The affine cliques: a Gaussian over the poses, the resolved beacons and the calibration."""
