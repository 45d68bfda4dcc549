name: ROS

on: [push, pull_request]

jobs:
  colcon:
    runs-on: ubuntu-latest
    container: ros:${{ matrix.distribution }}
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        distribution: [humble, jazzy]
    defaults:
      run:
        shell: bash
    env:
      NFISAM_WORKSPACE: 1
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/nfisam_ros

      - name: Install, as docs/install.md does
        run: |
          apt-get update
          rosdep update --rosdistro "$ROS_DISTRO"
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          rosdep install -y --from-paths src --ignore-src
          colcon build --packages-select nfisam_ros --event-handlers console_direct+
          src/nfisam_ros/scripts/make-venv

      - name: Test the node and the launch files
        run: |
          source .venv/bin/activate
          source install/setup.bash
          apt-get install -y libfaketime
          pip install 'pytest>=7'
          python3 -c 'import launch_ros; from nfisam_ros.core.warm_up import warm_up; warm_up()'
          python3 -m pytest -o pythonpath= src/nfisam_ros/test/node
