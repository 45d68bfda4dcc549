# The state of the solver.

uint8 STARTING=0    # Loading and compiling. Input is queued.
uint8 WAITING=1     # No pose yet.
uint8 LOCALIZING=2  # There is a pose, but it is not to be trusted. ~/trust gives the reason.
uint8 TRACKING=3
uint8 FAILED=4      # No pose or map is published until a reset or a load.

std_msgs/Header header
uint8 state
string error  # Why it failed.

uint32 beacons
uint32 resolved_beacons

uint64 odometry_received
uint64 ranges_received
uint64 ranges_used
uint64 ranges_dropped
uint32 queued        # Messages that wait for the solver.
float64 lag_seconds  # The age of the oldest message that the solver has not finished with.

# The latest update.
float64 update_seconds
uint32 flow_cliques
uint32 affine_cliques
