# The Plaza logs. Every setting of the estimator keeps its default: the radios' scale and noise and
# the gyro's drift are learnt from the data.
/**:
  ros__parameters:
    # Publish every keyframe in the path, because the trajectory error is taken from it.
    path_poses: 10000
    # The radios are silent for 97 s in Plaza1, and that is no fault of the set-up.
    input_timeout: 10.0
