"""The default mode, which moves beacons between the flow clique and the affine ones."""
