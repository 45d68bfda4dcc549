"""For pip. colcon builds with CMakeLists.txt, because only ament_cmake generates messages."""

from glob import glob

from setuptools import setup

SHARE = "share/nfisam_ros"

setup(
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/nfisam_ros"]),
        (SHARE, ["package.xml"]),
        (f"{SHARE}/launch", glob("launch/*.py")),
        (f"{SHARE}/config", glob("config/*.*")),
    ],
)
