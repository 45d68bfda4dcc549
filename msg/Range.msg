# One range from an antenna on the robot to a beacon.

std_msgs/Header header  # When it was measured, and the antenna's frame.
string beacon           # Empty if the radio did not say who answered.
float64 range           # In metres.
float64 variance        # In square metres. 0 if unknown.
