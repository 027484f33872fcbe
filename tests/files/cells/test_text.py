import pandas as pd

import casp_keras as casp
from casp_keras.files.cells.text import as_text, once_per_column
from casp_keras.files.conventions import Conventions


def test_a_column_is_parsed_once_until_it_is_edited_or_its_conventions_change():
    calls = []
    parse = once_per_column(lambda cells: calls.append(cells.tolist()))
    table = pd.DataFrame({"a": as_text(["1", "2"])})
    parse(table["a"]), parse(table["a"])
    table.loc[0, "a"] = "3"
    parse(table["a"]), parse(Conventions(decimal=",").attach(table)["a"])
    assert calls == [["1", "2"], ["3", "2"], ["3", "2"]]


def test_a_column_that_is_picked_from_a_table_keeps_its_conventions(tmp_path):
    (tmp_path / "t.csv").write_text("day;minutes\n" + "1;1.250\n1;2.500\n" * 3)
    table = casp.read_table(tmp_path / "t.csv", decimal=",")
    for picked in (table["minutes"], table[["minutes"]], table["minutes"].to_numpy(), "minutes"):
        assert casp.EqualSlots(session="day", features=[]).read_log(table, picked).durations[0] == 1250
