# Two robots and any number of tags on one map. Each has `odom` and `ranges` in its namespace.
/**:
  ros__parameters:
    robots: [robot1, robot2]
    tags: ["tag*"]
