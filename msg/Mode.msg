# One hump of a beacon's density.

float64 weight                # Its share of the mass.
geometry_msgs/Point position  # Its mean. In a planar map, z is 0.
float64[4] covariance         # Of x and y, row by row.
