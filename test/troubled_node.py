"""The real node, whose updates hang or fail while a file `hang` or `fail` is in its folder."""

import time
from pathlib import Path

from nfisam_ros.frontend.mapper import Mapper
from nfisam_ros.node.main import main

update, snapshot = Mapper.update, Mapper.snapshot


def troubled_update(mapper):
    while Path("hang").exists():
        time.sleep(0.02)
    if Path("fail").exists():
        raise FloatingPointError("on purpose")
    return update(mapper)


def noted_snapshot(mapper, samples=0, recent=None):
    if samples:
        print("drawing samples", flush=True)
    return snapshot(mapper, samples, recent)


Mapper.update, Mapper.snapshot = troubled_update, noted_snapshot
main()
