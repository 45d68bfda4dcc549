"""Settings from values, from `--set` and from YAML files."""

from dataclasses import asdict

import pytest

from nfisam_ros.errors import InputError
from nfisam_ros.io.params import read_params
from nfisam_ros.settings import Settings
from nfisam_ros.settings.load import make_settings, parse_assignments

ROS_FILE = """\
# Für die Halle
/**:
  ros__parameters:
    use_sim_time: true
    range_sigma: 1
    refine: false
    surveyed_beacons: ["A 1 2"]
"""
VALUES = {"range_sigma": 1.0, "refine": False, "surveyed_beacons": ("A 1 2",)}


def params(tmp_path, text, encoding="utf-8"):
    (tmp_path / "robot.yaml").write_bytes(text.encode(encoding))
    return read_params(tmp_path / "robot.yaml")


def test_every_default_passes_its_own_check():
    assert make_settings(asdict(Settings())) == Settings()


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("range_sigma", 1, 1.0),
        ("range_sigma", "1e-3", 0.001),
        ("range_sigma", "0,25", 0.25),
        ("window", 20.0, 20),
        ("refine", "No", False),
        ("range_unit", "MM", "mm"),
        ("radios", 7, ("7",)),
        ("radios", [""], ()),
        ("radios", "[a, 'b']", ("a", "b")),
        ("antenna_offset", "0.1 -0.2", (0.1, -0.2)),
        ("antenna_offset", "0,1; 2", (0.1, 2.0)),
        ("surveyed_beacons", "A 1 2, B 3 4", ("A 1 2", "B 3 4")),
        ("range_topics", "/uwb/n_[1,2]", ("/uwb/n_[1,2]",)),
    ],
)
def test_a_value_takes_its_setting_type(name, given, expected):
    value = getattr(make_settings({name: given}), name)
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"range_sigam": 1}, "'range_sigam'; the nearest is 'range_sigma'"),
        ({"range_sigma": -1}, "from 0 to"),
        ({"range_sigma": float("nan")}, "finite"),
        ({"range_sigma": True}, "a number"),
        ({"range_limit": "1,500"}, "thousands"),
        ({"window": 1.5}, "whole number"),
        ({"range_unit": "yards"}, "one of auto, m, cm, mm"),
        ({"odom_topic": ["a"]}, "text"),
    ],
)
def test_a_bad_value_is_named(values, message):
    with pytest.raises(InputError, match=f"^source: .*{message}"):
        make_settings(values, "source")


def test_assignments():
    values = parse_assignments(["seed=3", "range-unit:=mm", "radios=a=b"])
    assert values == {"seed": 3, "range_unit": "mm", "radios": ("a=b",)}
    with pytest.raises(InputError, match="name=value"):
        parse_assignments(["seed"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert params(tmp_path, ROS_FILE.replace("\n", "\r\n"), encoding) == VALUES


@pytest.mark.parametrize(
    "text",
    [
        ROS_FILE.replace("  ", "\t"),
        ROS_FILE.replace('"A 1 2"', "\u201cA 1 2\u201d"),
        ROS_FILE.replace("/**", "my_slam") + "amcl:\n  ros__parameters:\n    alpha1: 1\n",
        ROS_FILE.replace("1\n", "2\n") + "nfisam:\n  ros__parameters:\n    range_sigma: 1\n",
        "---\nRange_Sigma: '1'\nrefine: off\nsurveyed_beacons:\n  A: [1, 2]\n...\n",
        "<<: {range_sigma: 1, refine: true}\nrefine: false\nsurveyed_beacons: [[A, 1, 2]]",
        "Settings of our robot\n\nrange_sigma: 1\nrefine: false\nsurveyed_beacons: A 1 2",
    ],
)
def test_other_forms_give_the_same_values(tmp_path, text):
    assert params(tmp_path, text) == VALUES


def test_ids_stay_text(tmp_path):
    assert params(tmp_path, "radios: [007, no, 1e3]") == {"radios": ("007", "no", "1e3")}


def test_a_file_of_comments_sets_nothing(tmp_path):
    assert params(tmp_path, "# seed: 1\n") == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROS_FILE.replace("refine", "refin"), ":6: .*nearest is 'refine'"),
        (ROS_FILE.replace("sigma: 1", "sigma: wide"), ":5: range_sigma must be a number"),
        (ROS_FILE.replace("    refine", "  refine").rpartition("    s")[0], ":6: .*outside"),
        (ROS_FILE.replace('"]', '"'), ":7: not valid YAML"),
        ("nfisam:\n  seed: 1\n", ":2: .*ros__parameters"),
        ("seed: 1\nseed: 2\n", ":2: seed is set twice"),
        ("seed:1\n", ":1: .*space after the colon"),
        ("seed = 1\nrefine: false\n", ":[12]: "),
        ("seed: 1\nradios: \x07\n", ":2: .*control character"),
        (ROS_FILE.replace("/**", "/a/nfisam") + ROS_FILE.replace("/**", "/b/nfisam"), ": has sect"),
        ("radios: &a [*a]", ": nested too deeply"),
        ("#" * 2**21, ": larger than the limit of 1 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_names_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"robot\.yaml{message}") as error:
        params(tmp_path, text)
    assert "\n" not in str(error.value)


def test_a_code_page_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r":1: .*save the file as UTF-8"):
        params(tmp_path, "radios: [Tür]", "cp1252")
