"""CSV logs and truth files, as people save them."""

import math
from datetime import datetime, timezone

import numpy as np
import pytest
from front_end_helpers import only, run

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.readings import OdometryReading, RangeReading
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.io.logs.truth import read_truth
from nfisam_ros.settings import Settings

START = 1717164000  # 2024-05-31 14:00 UTC
ODOMETRY = "time,x,y,yaw\n0.5,0.0,0.0,0.0\n0.75,1.125,-0.5,0.25\n1.0,2.5,-1.0,0.5\n"
RANGES = "time,beacon,range\n0.5,7,5.125\n0.625,door,4.5\n0.875,7,1234.5\n"
EXPECTED = [
    OdometryReading(0.5, 0, 0, 0),
    RangeReading(0.5, "7", 5.125),
    RangeReading(0.625, "door", 4.5),
    OdometryReading(0.75, 1.125, -0.5, 0.25),
    RangeReading(0.875, "7", 1234.5),
    OdometryReading(1.0, 2.5, -1, 0.5),
]


@pytest.fixture
def read(tmp_path):
    def read(odometry=ODOMETRY, ranges=RANGES, encoding="utf-8", **settings):
        (tmp_path / "odometry.csv").write_bytes(odometry.encode(encoding))
        (tmp_path / "Ranges.CSV").write_bytes(ranges.encode(encoding))
        return list(open_log(str(tmp_path), Settings(**settings), read.warnings.append))

    read.warnings = []
    return read


def by_rows(change, separator=","):
    def form(text):
        rows = change([line.split(",") for line in text.splitlines()])
        return "".join(separator.join(row) + "\n" for row in rows)

    return form


def times(write, heading="time"):
    return by_rows(
        lambda rows: [[heading, *rows[0][1:]]] + [[write(float(t)), *r] for t, *r in rows[1:]]
    )


def date(form):
    return times(lambda t: datetime.fromtimestamp(START + t, timezone.utc).strftime(form))


FORMS = {
    "clean": str,
    "old_mac_lines": lambda text: text.replace("\n", "\r").strip(),
    "semicolons_and_decimal_commas": lambda text: text.replace(",", ";").replace(".", ","),
    "sep_line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "tabs": by_rows(list, "\t"),
    "aligned": by_rows(list, "   "),
    "padded": by_rows(list, " , "),
    "quoted_commas": by_rows(lambda rows: [[f'"{c}"'.replace(".", ",") for c in r] for r in rows]),
    "thousands": lambda text: text.replace("1234.5", '"1,234.5"'),
    "columns_reversed": by_rows(lambda rows: [row[::-1] for row in rows]),
    "capitals": by_rows(lambda rows: [[cell.upper() for cell in rows[0]], *rows[1:]]),
    "extra_columns": by_rows(
        lambda rows: [["", *rows[0], "note"]] + [["1", *r, '"a,\nb"'] for r in rows[1:]]
    ),
    "blank_rows": lambda text: text.replace("\n", "\n\n,,,\n# a remark\n"),
    "title": lambda text: 'Run 5" of time, beacon and range\n\n' + text,
    "unsorted": by_rows(lambda rows: [rows[0], *rows[:0:-1]]),
    "header_repeated": by_rows(lambda rows: [*rows[:2], rows[0], *rows[2:]]),
    "header_as_comment": lambda text: "# " + text,
    "float_ids": lambda text: text.replace(",7,", ",7.0,"),
    "unicode_minus": lambda text: text.replace("-", "\u2212"),
    "nanoseconds": times(lambda t: str(round(t * 1e9))),
    "named_milliseconds": times(lambda t: str(round(t * 1e3)), "Time [ms]"),
    "time_of_day": times(lambda t: f"00:00:{t:06.3f}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_result(read, form):
    assert read(FORMS[form](ODOMETRY), FORMS[form](RANGES)) == EXPECTED
    assert not read.warnings


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert read("Fahrt über den Hof\n" + ODOMETRY, encoding=encoding) == EXPECTED


@pytest.mark.parametrize(
    "form",
    [
        date("%Y-%m-%dT%H:%M:%S.%fZ"),
        date("%Y-%m-%d 16:%M:%S.%f+02:00"),
        date("%d.%m.%Y %H:%M:%S.%f"),
        date("%d/%m/%Y %H:%M:%S.%f"),
        date("%m/%d/%y %I:%M:%S.%f PM"),
        date("%d May %Y 16:%M:%S.%f GMT+2"),
        *(times(lambda t, k=k: str(START * k + round(t * k))) for k in (10**3, 10**6, 10**9)),
        times(lambda t: repr(25569 + (START + t) / 86400)),
    ],
)
def test_absolute_times(read, form):
    stamps = [reading.stamp - START for reading in read(form(ODOMETRY), form(RANGES))]
    assert stamps == pytest.approx([reading.stamp for reading in EXPECTED], abs=1e-6)


def test_stated_units_are_converted(read):
    odometry = "t,x_cm,y_cm,yaw\ns,,,deg\n0.5,100,50,90\n1.0,100,50,90\n"
    first, heard, _ = read(odometry, "time,id,range (mm),variance\n0.6,A,2500,10000\n")
    assert first[:4] == pytest.approx((0.5, 1, 0.5, math.pi / 2))
    assert (heard.metres, heard.variance) == pytest.approx((2.5, 0.01))
    assert read(range_unit="mm")[1].metres == 0.005125


def test_missing_values_are_left_for_the_front_end_to_count(read):
    readings = read(ranges="time,beacon,range\n0.6,,2.5\n0.7,A,\n0.8,B,#N/A\n")
    heard = [reading for reading in readings if isinstance(reading, RangeReading)]
    assert [(r.beacon, math.isnan(r.metres)) for r in heard] == [
        ("", False),
        ("A", True),
        ("B", True),
    ]


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#VALUE!", "#NAME?", "#WERT!", "Err:502"])
def test_a_spreadsheets_error_in_any_cell_costs_one_counted_reading(read, error):
    odometry = ODOMETRY + f"{error},1,1,0\n0.9,{error},1,0\n"
    ranges = RANGES.replace("0.625", f"{error},A,1\n0.6,{error},1\n0.6,A,{error}\n0.625")
    result = run(read(odometry, ranges), odometry_jump=10.0)
    assert (result.dropped, result.dropped_odometry) == ({"invalid": 3}, {"invalid": 2})
    assert [one.metres for one in result.ranges] == [5.125, 4.5, 1234.5]


@pytest.mark.parametrize("word", ["NA", "NaN", "null", "-"])
def test_only_an_empty_id_means_none(read, word):
    heading = f"time,beacon,range,antenna,from\ns,{word},cm,,\n"
    lost = f"0.6,{word},100,,\n0.6,A,100,{word},\n0.6,A,100,,{word}\n"
    result = run(read(ranges=f"{heading}{lost}0.7,,250,,\n0.8,A,450,,\n"), odometry_jump=10.0)
    assert result.dropped == {"invalid": 3}
    assert [(one.beacon, one.metres) for one in result.ranges] == [("", 2.5), ("A", 4.5)]
    with pytest.raises(InputError, match=r":3: .* for none, leave it empty"):
        read(ranges=heading + lost)


def test_an_id_may_start_with_a_hash(read):
    assert read(ranges="time,beacon,range\n0.6,#7,1\n0.7,#A,1\n")[1:3] == [
        RangeReading(0.6, "#7", 1),
        RangeReading(0.7, "#A", 1),
    ]


def marked(speed, metres):
    """A straight drive past a beacon, and ranges that all look like `2,440`."""
    times = np.arange(60) / 2
    odometry = "time;x;y;yaw\n" + "".join(f"{t};{speed * t};0;0\n" for t in times)
    true = np.hypot(metres, speed * times - metres / 4).round(3 if metres < 100 else 0)
    cells = [f"{r:.3f}".replace(".", ",") if metres < 100 else f"{r:,.0f}" for r in true]
    rows = (f"{t};A;{cell}\n" for t, cell in zip(times, cells, strict=True))
    return odometry, "time;beacon;range\n" + "".join(rows), true


@pytest.mark.parametrize(
    ("speed", "metres", "settings", "mark"),
    [
        (0.4, 2.44, {}, "decimals"),
        (0.05, 1.2, {}, "decimals"),
        (0.4, 2.44, {"range_unit": "mm"}, "thousands"),
        (4.0, 1500, {}, "thousands"),
    ],
)
def test_a_doubtful_comma_is_read_in_the_only_way_that_fits(read, speed, metres, settings, mark):
    odometry, ranges, true = marked(speed, metres)
    heard = only(read(odometry, ranges, **settings), RangeReading)
    assert [each.metres for each in heard] == pytest.approx(true)
    assert len(read.warnings) == 1 and f"mark {mark}" in read.warnings[0]


def test_a_doubtful_comma_that_fits_both_ways_is_refused(read):
    with pytest.raises(InputError, match=r":2: '1,546' may mark thousands or decimals"):
        read(*marked(0.01, 1500)[:2])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,speed,yaw_rate", "{t},2,0.5"),
        ("t,v,omega", "{t},2,0.5"),
        ("Time,linear_x,angular_z,linear_y", "{t},2,0.5,0"),
        ("time;Speed [km/h];Yaw rate (deg/s)", "{t};7,2;28,64788976"),
        ("time,v_mm_s,yaw_rate_rad/s", "{t},2000,0.5"),
        ("time,speed,heading", "{t},2,{yaw}"),
        ("time,x,y,yaw,vx,wz", "{t},0,0,0,2,0.5"),
    ],
)
def test_speeds_are_integrated(read, header, row):
    times = np.arange(40) / 8
    rows = [row.format(t=t, yaw=t / 2) for t in times[::-1]]
    poses = np.array([r[:4] for r in only(read("\n".join([header, *rows])), OdometryReading)])
    circle = np.c_[times, 4 * np.sin(times / 2), 4 - 4 * np.cos(times / 2), times / 2]
    assert poses == pytest.approx(circle, abs=1e-6)
    assert len(read.warnings) == header.count(",x,")


def test_a_missing_speed_is_bridged_and_poses_go_before_speeds(read):
    rows = only(read("time,v,w,vy\n0,0,0,1\n1,#N/A,0,1\n2,0,0,1\n"), OdometryReading)
    assert math.isnan(rows[1].x) and rows[2][:4] == (2, 0, 2, 0)
    extra = by_rows(lambda rows: [[*rows[0], "v", "w"]] + [[*r, "fast", "9"] for r in rows[1:]])
    assert read(extra(ODOMETRY)) == EXPECTED


def test_antennas_radios_and_ignored_beacons(read):
    ranges = "time,beacon,range,antenna\n0.6,A,1,left\n0.7,B,2,left\n0.8,A,3,other\n"
    readings = read(ranges=ranges, radios=("left",), ignored_beacons=("B",))
    heard = [reading for reading in readings if isinstance(reading, RangeReading)]
    assert heard == [RangeReading(0.6, "A", 1, antenna="left")]


@pytest.mark.parametrize("end", ["0.9,7", "Total,,1244.125\n"])
def test_an_end_that_is_no_data_is_left_out_with_a_warning(read, end):
    assert read(ranges=RANGES + end) == EXPECTED
    assert len(read.warnings) == 1 and ":5: left out" in read.warnings[0]


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        (RANGES.replace("range", "rssi"), ":1: no column is named range"),
        (RANGES.replace("range", "range,Range"), ":1: two columns are named range"),
        ("time,beacon,range\n", ":1: no rows"),
        ("", ":1: no column"),
        (RANGES.replace("4.5", "4.5.1"), ":3: range: '4.5.1' is not a number"),
        (RANGES.replace("4.5", "4,5"), ":3: 4 cells under 3 headings"),
        (RANGES.replace(",4.5", ',"4,500"'), ":3: '4,500' may mark thousands or decimals"),
        (RANGES.replace("4.5", "450 cm"), ":3: range: .*one unit"),
        (RANGES.replace(",4.5", ""), ":3: .* is no row of"),
        (RANGES.replace("door", '"door'), ":3: .*quote that is not closed"),
        (RANGES.replace("0.625,door", ",8"), ":3: time: .*missing"),
        (RANGES.replace("range", "range [furlong]"), ": range is in 'furlong'"),
        (date("Wed 03/04/2024 %H:%M:%S")(RANGES), ":2: .*the day or the month"),
        (date("%Y-%m-%d %H:%M:%S+25:00")(RANGES), ":2: time: .*not a known form of date"),
        (times(lambda t: f"00:{t:04.1f}")(RANGES), ":2: time: .*lost its hours"),
        (times(lambda t: str(t + 500))(RANGES), ": its times .* miss those of odometry"),
        ("PK\x03\x04\x14\x00", ":1: .*not text; unpack it, or save it as text"),
    ],
)
def test_a_fault_names_its_place(read, ranges, message):
    with pytest.raises(InputError, match=rf"Ranges\.CSV{message}") as error:
        read(ranges=ranges)
    assert "\n" not in str(error.value)


def test_what_cannot_be_told_is_not_guessed(read):
    with pytest.raises(InputError, match=r":3: beacon: .*save the file as UTF-8"):
        read(ranges=RANGES.replace("door", "Tür"), encoding="cp1252")
    with pytest.raises(InputError, match="time_ms"):
        read(times(lambda t: str(round(t * 1e3)))(ODOMETRY))
    with pytest.raises(InputError, match="all their digits"):
        read("time,x,y,yaw\n" + "".join(f"1.71716E+18,{i},0,0\n" for i in range(9)))


def test_degrees_are_told_from_radians_that_keep_counting(read):
    def circles(per_radian):
        turns = np.linspace(0, 20, 300)
        rows = (f"{a},{np.sin(a)},{1 - np.cos(a)},{a * per_radian}\n" for a in turns)
        return "time,x,y,yaw\n" + "".join(rows)

    assert read(circles(1))[-1].yaw == 20
    with pytest.raises(InputError, match="yaw_deg"):
        read(circles(180 / math.pi))


def test_what_is_no_log(tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "odometry.csv").write_text(ODOMETRY)
    for name, message in {
        "nothing": "no such log",
        "empty": "holds neither",
        "odometry.csv": "give the folder",
        ".": r"ranges\.csv: cannot be read",
    }.items():
        with pytest.raises(InputError, match=message):
            open_log(str(tmp_path / name), Settings(), print)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("truth.csv", "Y;X;Time\n4,5;3;2\n2;1;1\nNaN;NaN;3\n"),
        ("path.txt", "# timestamp tx ty tz qx qy qz qw\n2 3 4.5 0 0 0 0 1\n1 1 2 0 0 0 0 1\n"),
        ("path.tum", "1000000000,1,2,0,0,0,0,1\n2000000000,3,4.5,0,0,0,0,1\n"),
    ],
)
def test_truth_files(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    (tmp_path / "true_beacons.csv").write_text("beacon,x,y\n007,5,6\n")
    truth = read_truth(str(tmp_path / name))
    assert (truth.stamps.tolist(), truth.positions.tolist()) == ([1, 2], [[1, 2], [3, 4.5]])
    assert truth.beacons["007"].tolist() == [5, 6]


def test_a_short_tum_line_is_named(tmp_path):
    (tmp_path / "a.tum").write_text("1 1 2 0 0 0 0 1\n2 1 2\n")
    with pytest.raises(InputError, match=r"a\.tum:2: 3 values"):
        read_truth(str(tmp_path / "a.tum"))


def test_the_labyrinth_reads_as_numpy_reads_it(shared):
    folder = shared / "data" / "logs" / "labyrinth"
    readings = list(open_log(str(folder), Settings(), pytest.fail))
    poses = [reading[:4] for reading in readings if isinstance(reading, OdometryReading)]
    np.testing.assert_array_equal(
        poses, np.loadtxt(folder / "odometry.csv", delimiter=",", skiprows=1)
    )
    assert sorted(read_truth(str(folder)).beacons) == ["105", "107", "108", "109"]
