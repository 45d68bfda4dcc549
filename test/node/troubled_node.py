"""The real node, whose worker hangs or fails while a file `hang` or `fail` is in its folder.

With a file `fail_to_show`, only its snapshots fail.
"""

import time
from pathlib import Path

from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.node.main import main

add, update, snapshot = Mapper.add, Mapper.update, Mapper.snapshot


def troubled_add(mapper, reading):
    if Path("hang").exists():
        print("hanging", flush=True)
    while Path("hang").exists():
        time.sleep(0.02)
    add(mapper, reading)


def troubled_update(mapper):
    if Path("fail").exists():
        raise FloatingPointError("on purpose")
    return update(mapper)


def noted_snapshot(mapper, samples=0, recent=None):
    if Path("fail_to_show").exists():
        raise FloatingPointError("on purpose")
    if samples:
        print("drawing samples", flush=True)
    return snapshot(mapper, samples, recent)


Mapper.add, Mapper.update, Mapper.snapshot = troubled_add, troubled_update, noted_snapshot
main()
