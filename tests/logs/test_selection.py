import pandas as pd
import pytest

import casp_keras as casp
from casp_keras.logs.selection import choose_rows, split_choice
from tests.support.warned import allows

TABLE = pd.DataFrame(
    {
        "Status": ["Attended", " CANCELLED", "cancelled, late", None, "attended", "moved"],
        "room": [1, 1, 2, 2, 2, 1],
        "out": [f"2025-03-0{day} {time}" for day in (3, 4) for time in ("09:10:00", "23:59:59", "10:00:00")],
    }
)


@pytest.mark.parametrize(
    ("keep", "drop", "rows"),
    [
        ({"status": "attended"}, None, [0, 4]),
        (None, {"Status": ["cancelled", "moved"]}, [0, 2, 3, 4]),
        (None, {"Status": ""}, [0, 1, 2, 4, 5]),
        ({"room": "2"}, {"Status": "attended"}, [2, 3]),
        ({"room": 1.0, "Status": ["attended", "moved"]}, None, [0, 5]),
        (None, {"out": "23:59"}, [0, 2, 3, 5]),
        ({"out": "2025-03-04"}, None, [3, 4, 5]),
    ],
)
def test_rows_are_chosen_by_value_and_each_that_goes_is_counted_once(keep, drop, rows):
    chosen, reasons = choose_rows(TABLE, keep, drop)
    assert TABLE.index[chosen].tolist() == rows
    assert reasons.total() == len(TABLE) - len(rows)


def test_a_flag_may_be_repeated_and_its_values_may_hold_commas():
    flags = ["status=cancelled, late", "status=moved,", "room=1"]
    assert split_choice(TABLE, flags) == {"Status": ["cancelled, late", "moved", ""], "room": ["1"]}


@pytest.fixture
def log():
    log = casp.generate_clinic_log(30, no_shows=True)
    status = log["missed"].map({"yes": "did not attend", "no": "attended"}).where(log.index % 7 > 0, "cancelled")
    return log.assign(status=status, minutes=log["minutes"].where(status == "attended"))


def test_dropping_rows_gives_the_model_of_a_file_without_them(log, tmp_path):
    settings = {"session": "date", "features": ["visit"], "rules": casp.Rules(no_show="status")}
    by_hand = casp.RegressionSAA(**settings).fit(log[log["status"] != "cancelled"], "minutes")
    casp.RegressionSAA(drop={"status": "cancelled"}, **settings).fit(log, "minutes").save(tmp_path)
    dropped = casp.load(tmp_path)
    assert dropped.predict(log[:9]).tolist() == by_hand.predict(log[:9]).tolist()
    assert dropped.score(log, "minutes") == by_hand.score(log[log["status"] != "cancelled"], "minutes")


@allows("give --no-show", "looks like an identifier")
def test_durations_given_as_values_lose_the_same_rows(log):
    read = casp.SAA(session="date", keep={"status": "attended"}).read_log(log, log["minutes"].to_numpy())
    assert read.durations.tolist() == log["minutes"].dropna().tolist()


@allows("rows that cannot be used", "were cancelled", "give --no-show", "looks like an identifier")
def test_a_misspelt_value_is_pointed_out_and_an_empty_choice_refused(log):
    with pytest.raises(casp.CaspError, match="Did you mean 'cancelled'"):
        casp.SAA(session="date", drop={"status": "canceled"}, skip_bad_rows=True).read_log(log, "minutes")
    with pytest.raises(casp.CaspError, match="leave none"), pytest.warns(casp.CaspWarning, match="No row has 'seen'"):
        casp.SAA(session="date", keep={"status": "seen"}).read_log(log, "minutes")


def test_a_model_holds_no_rare_value_that_it_drops_and_still_drops_it(tmp_path):
    log = casp.generate_clinic_log(20)
    log.loc[3, "patient"] = "Zelda Quimby"
    drop = {"patient": "zelda quimby", "visit": ["follow-up"]}
    casp.SAA(session="date", features=[], drop=drop).fit(log, "minutes").save(tmp_path)
    assert "quimby" not in (tmp_path / "manifest.json").read_text().lower()
    loaded, is_kept = casp.load(tmp_path), (log["visit"] != "follow-up") & (log.index != 3)
    assert (loaded.drop["visit"], log["visit"][3] != "follow-up") == (["follow-up"], True)
    assert loaded.read_log(log, "minutes").table.index.equals(log.index[is_kept])
    assert len(loaded.read_log(log.drop(index=3), "minutes").table) == is_kept.sum()
