# One hump of a beacon's density, with z.

float64 weight                # Its share of the mass.
geometry_msgs/Point position  # Its mean.
float64[9] covariance         # Of x, y and z, row by row. In a planar map, z is 0 with a variance of 1e6.
