# One hump of a beacon's density, with z.

float64 weight                # Its share of the mass.
geometry_msgs/Point position  # Its mean.
float64[9] covariance         # Of x, y and z, row by row. In a planar map, all that is of z is 0.
