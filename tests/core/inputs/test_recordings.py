"""Recordings as people save them."""

import math
import os
from pathlib import Path

import numpy as np
import pytest

from dsprt import InputError, limits
from dsprt.inputs.recordings import Recording
from dsprt.inputs.recordings.cursor import rows_of
from dsprt.inputs.replay import replayed
from dsprt.inputs.scenario import SourceSpec, load
from dsprt.outputs.results.truth import LabelChange, Truth
from dsprt_node.sources.text import Parser

CLEAN = "time,temp,höhe\n1,20.5,3\n2,-1.25,4\n3,1200.5,5\n"
READINGS = [[20.5, 3], [-1.25, 4], [1200.5, 5]]
SAVED = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "quotes": '"time","temp","höhe"\n"1","20.5","3"\n"2","-1.25","4"\n"3","1,200.5","5"\n',
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "title and comments": "Logger 7, exported today\n\n# calibrated\n" + CLEAN + "# end\n",
    "header in a comment": "# " + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "short header from R": '"time","temp","höhe"\n"1",1,20.5,3\n"2",2,-1.25,4\n"3",3,1200.5,5\n',
    "units": "time,temp,höhe\n1,20.5°C,3 m\n2,-1.25°C,4 m\n3,1200.5°C,5 m\n",
    "case and padding": CLEAN.replace("temp,höhe", " TEMP , Höhe "),
}


def recording(content, columns=("temp", "höhe"), **keys):
    Path("data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Recording(SourceSpec(kind="replay", path="data.csv", **keys), columns)


def readings(of):
    return [row.readings for row in rows_of(of)]


@pytest.mark.parametrize("form", SAVED)
def test_each_form_reads_as_the_clean_file(form):
    assert readings(recording(SAVED[form])) == READINGS


def test_without_a_header_columns_go_by_number():
    assert readings(recording(CLEAN.partition("\n")[2], (2, 3))) == READINGS
    with pytest.raises(InputError, match="no header"):
        recording(CLEAN.partition("\n")[2])


def test_bad_cells_and_rows_are_missing_samples_and_are_reported():
    table = recording(CLEAN + "4,NA,6\n5,-200,7\n6,1,2,3,4\n7,8,9\n", missing=[-200])
    assert [math.isnan(temp) for temp, _ in readings(table)] == [0, 0, 0, 1, 1, 1, 0]
    rows, notes = table.survey()
    assert rows == 7
    assert "2 cells of column 'temp' are taken as missing; the first is on line 5" in notes[0]
    assert "line 7" in notes[1]


@pytest.mark.parametrize(
    ("content", "column", "parts"),
    [
        ("23,5\n24,1\n22,8\n", 1, ["line 1", "source.decimal"]),
        ("a;b\n1,234;1\n2,345;2\n", "a", ["line 2", "source.decimal"]),
        ("a,a\n1,2\n3,4\n", "a", ["line 1", "2 columns are named"]),
        (b"PK\x03\x04....", 1, ["workbook"]),
        ("", 1, ["no data"]),
        ("1" * 2**21, 1, ["longer than the limit"]),
    ],
    ids=range(6),
)
def test_what_is_ambiguous_is_refused_with_the_key_that_settles_it(content, column, parts):
    with pytest.raises(InputError) as caught:
        recording(content, [column]).survey()
    assert all(part in str(caught.value) for part in parts)


def test_a_file_past_the_limit_is_refused_unread():
    recording(CLEAN)
    os.truncate("data.csv", limits.MAX_RECORDING_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        Recording(SourceSpec(kind="replay", path="data.csv"))


@pytest.mark.parametrize(
    "source", [{"path": "long.csv", "sensor_column": "id", "column": "x"}, {"path": "{node}.txt"}]
)
def test_long_format_and_a_file_for_each_node(source):
    Path("long.csv").write_text("id,x\n0,1.5\n1,7\n1,8\n0,2.5\n")
    Path("0.txt").write_text("1.5\n2.5\n")
    Path("1.txt").write_text("value\n7\n8\n")
    tables = replayed(load({"source": {"kind": "replay"} | source}), ["0", "1"])
    assert [readings(table) for table, _ in tables] == [[[1.5], [2.5]], [[7], [8]]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_saved_on_windows_loads(encoding):
    Path("in").mkdir()
    Path("in/g.txt").write_text("a b\n")
    Path("s.toml").write_text(
        "# Küche\nseed = 4\nnetwork.topology = 'in\\g.txt'\n", encoding, newline="\r\n"
    )
    assert load("s.toml").network.topology == str(Path("in/g.txt").absolute())


@pytest.mark.parametrize(
    ("name", "column", "keys", "rows", "first"),
    [
        ("Occupancy_Estimation.csv", "S1_Temp", {}, 10_129, 24.94),
        ("datatraining.txt", "Temperature", {}, 8143, 23.18),
        ("datatest.txt", "Temperature", {}, 2665, 23.7),
        ("singlehop-indoor-moteid1-data.txt", "Label", {}, 4417, 0),
        ("suthaharan_multihop.csv", "mote_id", {}, 4 * 4690, 1),
        ("suthaharan_multihop.csv", "label", {"sensor_column": "mote_id", "sensor": 3}, 4690, 0),
        ("AirQualityUCI.csv", "CO(GT)", {"missing": [-200]}, 9357, 2.6),
    ],
)
def test_published_recordings(data, name, column, keys, rows, first):
    spec = SourceSpec(kind="replay", path=str(data / "recordings" / name), **keys)
    values = np.array(readings(Recording(spec, [column])))[:, 0]
    assert (len(values), values[0]) == (rows, first)
    assert np.nanmin(values) >= 0
    if column == "Label":
        assert (np.flatnonzero(values) + 1).tolist() == list(range(2344, 2461))


UNITS = [
    *"*C *F ºC ˚C ℃ 'C Â°C degC m/s² m/s^2 m·s⁻² µg/m³ ug/m3 km/h dB(A) kΩ ‰ mbar".split(),
    *("deg C", "deg. F", "° C", "degrees Celsius", "% RH", "%rH", "m s-1"),
]


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("gap", ["", " "])
def test_a_unit_in_any_spelling_is_read_from_a_short_table_and_from_a_device(unit, gap):
    rows = f"08:00,19.4{gap}{unit}\n08:05,-19.6{gap}{unit}\n"
    assert readings(recording("when,inside\n" + rows, ["inside"])) == [[19.4], [-19.6]]
    assert readings(recording(rows, [2])) == [[19.4], [-19.6]]
    assert Parser(SourceSpec())(f"19.4{gap}{unit}".encode()) == 19.4


def test_spellings_of_one_unit_mix_and_other_units_do_not():
    table = recording("n,t\n1,19*C\n2,20 °C\n3,21 deg C\n4,70*F\n", ["t"])
    np.testing.assert_equal(readings(table), [[19], [20], [21], [math.nan]])
    device = Parser(SourceSpec())
    said = [device(text) for text in (b"200 ok", b"19\xb0C", b"20*C", b"70*F", b"2*3")]
    assert [value if isinstance(value, float) else None for value in said] == [
        *(None, 19, 20, None, None)
    ]


def test_missing_cells_do_not_outvote_a_unit():
    table = recording("n,flow\n1,NA\n2,3.5 gpm\n3,\n", ["flow"])
    np.testing.assert_equal(readings(table), [[math.nan], [3.5], [math.nan]])


@pytest.mark.parametrize("gap", [" ", "   ", "\t"])
@pytest.mark.parametrize("has_header", [False, True])
@pytest.mark.parametrize(
    ("header", "rows", "second"),
    [
        ("n t h x", ["1 18,25 40,5 7", "2 18,3 41,2 210", "3 19,1 40,75 305"], [18.25, 18.3, 19.1]),
        ("a b", ["-1,5 -18,25", "-2,5 18,5", "0,5 -0,75"], [-18.25, 18.5, -0.75]),
        ("n t", ["1 18,25", "2 18,3"], [18.25, 18.3]),
        ("n t", ["1 118,25", "2 118,3", "3 119,5"], [118.25, 118.3, 119.5]),
        ("n t h", ["5 18,5 40,5", "7 18 41", "9 NA 40,5", "9 1,5e1 4"], [18.5, 18, math.nan, 15]),
        ("when t", ["08:00 19,4", "08:05 -19,6", "08:10 19,7"], [19.4, -19.6, 19.7]),
        ("when t", ["08:00:00,125 19,4°C", "08:00:00,250 19,6°C"], [19.4, 19.6]),
        ("n t state", ["1 18,5 idle", "2 18,6 busy"], [18.5, 18.6]),
        ("day t", ["01.02.2024 19,4", "02.02.2024 17,6"], [19.4, 17.6]),
        ("t,°C h,%", ["18,5 40,5", "18,6 41,5"], [40.5, 41.5]),
        ("room t h", ["hall 19,4 40,5", "lab 19,6 41,5"], [19.4, 19.6]),
    ],
)
def test_decimal_commas_between_spaces_or_tabs(gap, has_header, header, rows, second):
    text = "\n".join([header] * has_header + rows).replace(" ", gap)
    table = recording(text, [2])
    assert table.layout.width == len(header.split())
    np.testing.assert_equal(np.ravel(readings(table)), second)


@pytest.mark.parametrize(
    ("text", "column", "values"),
    [
        ("room t\nhall 19,4\nlab 19,6\n", "t", [19.4, 19.6]),
        ("room name,t\nroom 1,19\nroom 2,20\n", "t", [19, 20]),
        ("2024-01-01 08:00:00,19\n2024-01-01 08:00:05,20\n", 2, [19, 20]),
        ("Mon Jan 1 08:00:00 UTC 2024,19\nMon Jan 1 08:00:05 UTC 2024,20\n", 2, [19, 20]),
        ("t\n19,4 °C\n-19,6 °C\n", "t", [19.4, -19.6]),
        ("t\n+1,5e1\n+2,5e1\n", "t", [15, 25]),
        ("p\n1 013,5\n1 002,25\n", "p", [1013.5, 1002.25]),
        ("998,5\n999,5\n1 013,5\n999,25\n", 1, [998.5, 999.5, 1013.5, 999.25]),
    ],
)
def test_the_rest_of_the_file_tells_a_decimal_comma_from_a_delimiter(text, column, values):
    assert np.ravel(readings(recording(text, [column]))).tolist() == values


@pytest.mark.parametrize("line", ["hall 19,4", "19,4°C", "12 234,5"])
def test_a_comma_that_may_be_either_is_refused(line):
    with pytest.raises(InputError, match=f"line 1: .*{line}.*source.delimiter"):
        recording(f"{line}\n" * 3, [1])
    table = recording(f"{line}\n" * 3, (), delimiter="space")
    assert readings(table)[0][-1] in (19.4, 234.5)


def test_an_hour_after_a_date_is_not_taken_for_the_start_of_a_reading():
    with pytest.raises(InputError, match=r"line 1: .*source\.delimiter"):
        recording("2024-01-01 8,19\n2024-01-01 9,20\n2024-01-01 10,20\n", [2])


def test_a_row_of_dashes_below_the_header_holds_units_unless_later_rows_are_like_it():
    with_units = CLEAN.replace("\n", "\n-,-,-\n", 1)
    assert readings(table := recording(with_units)) == READINGS
    assert table.survey().notes == ["data.csv: skipped above the data: line 2."]
    assert recording(with_units + "-,-,-\n4,1,1\n").survey().rows == 6


def row_for_each_sensor(names=("", "", "")):
    return "".join(
        name + ",".join(f"{row + n / 8}" for n in range(40)) + "\n"
        for row, name in enumerate(names)
    )


def test_replaying_a_transposed_file_by_number_gets_a_note():
    [note] = recording(row_for_each_sensor(), [1, 2, 3]).survey().notes
    assert "40 columns of numbers but only 3 rows. The file may be transposed" in note


@pytest.mark.parametrize("columns", [["temp"], ["hum"], ["co2"], ["temp", "hum"], ["0"], [42]])
def test_a_column_that_a_transposed_file_lacks_is_explained(columns):
    with pytest.raises(InputError, match="may be transposed"):
        recording(row_for_each_sensor(["temp,", "hum,", "co2,"]), columns).survey()


def test_a_short_file_whose_header_names_its_sensors_is_not_called_transposed():
    for names in ([f"s{n}" for n in range(40)], [str(n) for n in range(40)]):
        assert not recording(",".join(names) + "\n" + row_for_each_sensor(), names).survey().notes
    assert not recording(row_for_each_sensor([""] * 40), [1]).survey().notes


def labelled(labels, **keys):
    rows = "".join(f"{n}.5,{label}\n" for n, label in enumerate(labels))
    return recording("x,state\n" + rows, ["x"], label="state", **keys)


@pytest.mark.parametrize(
    ("h0", "labels", "values"),
    [
        ("idle", ["idle", "busy", " IDLE ", "NA", ""], [0, 1, 0, math.nan, math.nan]),
        (["idle", "off"], ["idle", "off", "on", "on"], [0, 0, 1, 1]),
        ("none", ["none", "leak", "None"], [0, 1, 0]),
        ("", ["", "leak", ""], [0, 1, 0]),
        ("on", ["on", "off", "on"], [0, 1, 0]),
        ("ge\u00f6ffnet", ["geo\u0308ffnet", "zu"], [0, 1]),
        (-1, ["-1", "1", "-1.0"], [0, 1, 0]),
        (1, ["1", "0", "1"], [0, 1, 0]),
    ],
)
def test_label_h0_says_which_labels_mean_h0(h0, labels, values):
    table = labelled(labels, label_h0=h0)
    np.testing.assert_equal([row.label for row in rows_of(table)], values)
    assert [note for note in table.survey().notes if "missing" not in note] == []


def test_words_without_label_h0_are_listed_with_the_key():
    with pytest.raises(InputError, match=r"'idle', 'busy'\. .*source\.label_h0"):
        labelled(["idle", "busy", "Idle"]).survey()
    assert "source.label_h0" in labelled(["0", "leak", "0"]).survey().notes[-1]
    assert "source.label_h0" not in labelled(["0", "NA", "1"]).survey().notes[-1]


def test_a_misspelt_label_does_not_pass_unseen():
    with pytest.raises(InputError, match=r"'idel', but column 'state' holds only 'idle', 'busy'"):
        labelled(["idle", "busy"], label_h0="idel").survey()
    [note] = labelled(["idle", "busy", "idel"], label_h0="idle").survey().notes
    assert "'busy', 'idel' all count as h1" in note
    assert "No row counts as h0" in labelled(["busy"] * 2, label_h0="idle").survey().notes[0]
    assert not labelled(["idle", "busy"], label_h0="idle", rows=(2, 2)).survey().notes


@pytest.mark.parametrize(
    ("text", "column", "label"),
    [("1.5 idle\n2.5 total\n3.5 idle\n", 1, 2), ("idle,1.5\ntotal,2.5\nidle,3.5\n", 2, 1)],
)
def test_a_label_is_neither_a_unit_nor_the_start_of_a_summary_row(text, column, label):
    rows = rows_of(recording(text, [column], label=label, label_h0="idle"))
    assert list(rows) == [([1.5], 0), ([2.5], 1), ([3.5], 0)]


def test_h1_holds_where_any_nodes_label_h0_says_so():
    source = {"kind": "replay", "path": "data.csv", "label": "state", "label_h0": "idle"}
    scenario = load({"source": source, "nodes": {"1": {"source": {"label_h0": ["idle", "door"]}}}})
    truth = Truth(scenario, ["0", "1"])
    truth.add(LabelChange(node=0, row=1, hypothesis=1))
    truth.add(LabelChange(node=1, row=1, hypothesis=0))
    assert truth.at(np.array([1]))[0].tolist() == [1]
