"""The reference cases with other kinds of input, through the command and the reference scorer."""

import json
import shlex
import subprocess
import sys

import pytest

from nfisam_ros.cli import main
from nfisam_ros.frontend.intake.front_end import FrontEnd
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.settings import Settings

HINTED = ["pozyx_arrays", "text_ranges"]


@pytest.mark.parametrize("case", ["camera_child_frame", "twist_only", "pose_stamped", *HINTED])
def test_a_case_gives_the_right_map_with_no_option_but_its_hints(shared, tmp_path, capsys, case):
    folder = shared / "data" / "cases" / case
    command = ["replay", str(folder / "bag"), "--out", str(tmp_path)]
    if case in HINTED:
        assert main(command) == 1
        command += shlex.split(capsys.readouterr().err.partition(", and add ")[2])
    assert main(command) == 0
    scorer = [sys.executable, shared / "tools" / "score_log.py", folder, tmp_path]
    scores = json.loads(subprocess.check_output(scorer))
    assert scores["error"] <= 0.07 and scores["sigmas"] <= 4 and scores["resolved"] == 1, scores


def test_an_optical_frame_is_named_and_is_no_flight(shared):
    front_end = FrontEnd(Settings())
    for reading in open_log(str(shared / "data/cases/optical_frame/bag"), Settings(), print):
        front_end.add(reading)
    assert not front_end.flush()[-1].spatial
    assert any("z does not point up" in line for line in front_end.take_warnings())
