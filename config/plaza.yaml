# The Plaza logs. Every setting of the estimator keeps its default: the radios' scale and noise and
# the gyro's drift are learnt from the data.
/**:
  ros__parameters:
    # Publish every keyframe in the path, because the trajectory error is taken from it.
    path_poses: 10000
    # Plaza1's radios pause for 97 s, or 5 s of a playback at 20 times, and that is no fault.
    input_timeout: 10.0
