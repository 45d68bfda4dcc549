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

      - name: Install the dependencies, as docs/install.md does
        run: |
          apt-get update
          apt-get install -y python3-venv
          rosdep update --rosdistro "$ROS_DISTRO"
          rosdep install -y --from-paths src --ignore-src
          python3 -m venv --system-site-packages .venv
          source .venv/bin/activate
          pip install torch --index-url https://download.pytorch.org/whl/cpu
          pip install --upgrade pytest
          pip install nflows numba rosbags threadpoolctl \
            "numpy==$(python3 -c 'import numpy; print(numpy.__version__)')"

      - name: Build
        run: |
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          colcon build --event-handlers console_direct+

      - name: Test the node and the launch files
        run: |
          source .venv/bin/activate
          source install/setup.bash
          python3 -c 'import launch_ros; from nfisam_ros.core.warm_up import warm_up; warm_up()'
          python3 -m pytest -o pythonpath= src/nfisam_ros/test/test_{node*,launch}.py
