"""What `check_log` proposes for exports whose truth is known, since they are acted out here."""

import numpy as np
import pandas as pd
import pytest

import casp_keras as casp

FIRST_NAMES = ["Ann", "Bob", "Cara", "Dev", "Eve", "Finn", "Gita", "Hugo", "Inès", "Jon"]
PEOPLE = [f"{first} {last}" for first in FIRST_NAMES for last in ("Quimby", "Okafor", "Novak", "Haddad", "Larsen")]


def worked(servers=1, *, shared=False, gap=25, days=40, seed=0):
    """Jobs are due about every `gap` minutes for each server, who takes those of a list or the next in the queue."""
    rng, rows = np.random.default_rng(seed), []
    for day in pd.bdate_range("2026-01-05", periods=days):
        free = np.zeros(servers)
        for place in range(10 * servers):
            due, kind = place * gap // servers, rng.choice(["long", "short"])
            server = free.argmin() if shared else place % servers
            minutes = round((30 if kind == "long" else 16) * rng.lognormal(0, 0.25))
            start = max(due, free[server])
            free[server] = start + minutes
            times = [day + pd.Timedelta(minutes=480 + time) for time in (due, start, free[server])]
            rows.append((f"{day:%Y-%m-%d}", "ABCDEF"[server], kind, *times, minutes))
    return pd.DataFrame(rows, columns=["date", "server", "kind", "due", "start", "end", "minutes"])


LOG = worked(days=100)[["date", "kind", "minutes"]]


def with_effect(name, values, seed=1):
    """The log with a column in which each of the `values` has a pace of its own."""
    rng = np.random.default_rng(seed)
    which = rng.integers(len(values), size=len(LOG))
    minutes = (LOG["minutes"] * rng.lognormal(0, 0.4, len(values))[which]).round(1)
    return LOG.assign(**{name: np.array(values)[which], "minutes": minutes})


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("CPT Code", [66982, 14060, 42826, 27445]),
        ("ICD9", [250.01, 401.9, 715.16, 366.1]),
        ("Zip", range(10001, 10041)),
        ("Ward", range(1, 7)),
        ("Procedure ID", range(1, 41)),
        ("x", [66982, 14060, 42826, 27445]),
        ("x", range(1, 21)),
    ],
)
def test_codes_are_categories(name, values):
    settings = casp.check_log(with_effect(name, values)).settings
    assert (settings["categories"], name in settings["features"]) == ([name], True)


@pytest.mark.parametrize("name", ["Pallets", "Qty", "x"])
@pytest.mark.parametrize("effect", [np.sqrt, lambda size: 1 + (size - 10) ** 2 / 50])
def test_quantities_that_lengthen_a_job_are_features_and_no_categories(name, effect):
    size = np.random.default_rng(1).integers(1, 21, len(LOG))
    settings = casp.check_log(LOG.assign(**{name: size, "minutes": LOG["minutes"] * effect(size)})).settings
    assert (name in settings["features"], "categories" in settings) == (True, False)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("patient name", PEOPLE[:6]),
        ("Nachname", PEOPLE[:6]),
        ("x", PEOPLE[:20]),
        ("potilas", [name.lower() for name in PEOPLE]),
        ("x", [f"p{number}@example.org" for number in range(8)]),
        ("x", [f"+44 7700 90012{number}" for number in range(8)]),
        ("x", [f"{number} Mill Road" for number in range(1, 9)]),
        ("x", range(4_100_001, 4_100_101)),
        ("x", range(1, 101)),
        ("MRN", range(1, 9)),
        ("Ref", [f"P{number:04d}" for number in range(80)]),
    ],
)
def test_people_who_recur_are_never_features(name, values):
    check = casp.check_log(with_effect(name, values))
    assert (check.settings["features"], check.facts["Identifiers"]) == (["kind"], f"{name!r}.")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("x", PEOPLE[:5]),
        (
            "Procedure name",
            [f"{side} Repair {letter}" for side in ("Left", "Right") for letter in "ABCDEFGHIJKLMNOPQR"],
        ),
        ("Patient type", ["in", "out", "day"]),
        ("Department", ["eye", "ear", "skin"]),
        ("Laterality", ["left", "right", "both"]),
    ],
)
def test_few_doctors_and_kinds_of_job_are_features(name, values):
    assert name in casp.check_log(with_effect(name, values)).settings["features"]


@pytest.mark.parametrize(("name", "per_minute"), [("Qty Rejected", 0.05), ("Stück", 0.5), ("x", 0.1), ("x", 2)])
def test_what_accrues_during_a_job_is_no_feature(name, per_minute):
    check = casp.check_log(LOG.assign(**{name: np.random.default_rng(1).poisson(per_minute * LOG["minutes"])}))
    assert (check.settings["features"], name in check.facts["Known afterwards"]) == (["kind"], True)


def test_clock_numbers_are_times_and_a_month_with_its_day_is_a_day():
    log = worked()
    times = {"DepTime": "start", "CRSDepTime": "due", "ArrTime": "end"}
    table = pd.DataFrame({name: log[role].dt.strftime("%H%M").astype(int) for name, role in times.items()})
    table = table.assign(Month=log["due"].dt.month, DayofMonth=log["due"].dt.day, RoadTime=log["minutes"])
    check = casp.check_log(table)
    assert check.durations.minutes(table).tolist() == log["minutes"].tolist()
    assert [check.settings[role] for role in ("session", "start", "booked")] == [
        ["Month", "DayofMonth"],
        "DepTime",
        "CRSDepTime",
    ]


@pytest.mark.parametrize("due", ["appointment", "queued at"])
@pytest.mark.parametrize("gap", [24, 30])
@pytest.mark.parametrize("shared", [False, True])
def test_lists_of_their_own_are_told_from_one_queue(shared, gap, due):
    check = casp.check_log(worked(3, shared=shared, gap=gap).rename(columns={"due": due}))
    servers = check.settings.get("rules", casp.Rules()).servers
    assert (check.settings["session"], servers) == ((["date"], 3) if shared else (["date", "server"], 1))
    assert (check.is_borne_out, check.settings["features"]) == (True, ["kind"])


def test_staff_whose_jobs_sometimes_run_side_by_side_are_no_queue():
    log = worked(4).drop(columns=["due", "minutes"]).rename(columns={"server": "Operator"})
    log.loc[::7, "start"] -= pd.Timedelta(minutes=15)
    check = casp.check_log(log)
    assert (check.settings["session"], "rules" in check.settings) == (["date", "Operator"], False)


def test_lists_of_their_own_without_a_column_do_not_bear_out_a_queue():
    check = casp.check_log(worked(3).drop(columns="server"))
    assert (check.is_borne_out, "does not bear out" in repr(check)) == (False, True)


def test_sessions_by_count_settle_a_log_that_shows_no_servers():
    log = worked(3)[["date", "kind", "due", "minutes"]]
    assert not casp.check_log(log).is_borne_out
    assert casp.check_log(log, jobs_per_session=10).is_borne_out


def test_the_room_is_left_to_be_chosen_and_the_surgeon_is_a_feature():
    log = worked(3).assign(minutes=lambda log: log["minutes"] * log["server"].map({"A": 0.5, "B": 0.7, "C": 1}))
    for name, features in (("OR Suite", {"kind"}), ("Loc", {"kind"}), ("Surgeon", {"kind", "Surgeon"})):
        settings = casp.check_log(log.drop(columns=["due", "end"]).rename(columns={"server": name})).settings
        assert (settings["session"], set(settings["features"])) == (["date", name], features)


def test_an_unfamiliar_status_with_durations_took_place():
    status = np.resize(["> Checked out", "$ Coding done", "? No show", "$ Coding done", "x Canceled", "ok", "ok"], 1000)
    log = LOG.assign(status=status, minutes=LOG["minutes"].mask(np.isin(status, ["? No show", "x Canceled"])))
    check = casp.check_log(log)
    read = casp.SAA(**check.settings).read_log(log, check.durations)
    assert read.durations[read.served].tolist() == log["minutes"].dropna().tolist()
    assert (~read.served).sum() == (status == "? No show").sum()


def test_sparse_and_empty_columns_change_nothing():
    log = worked(2).drop(columns="minutes")
    sparse = {"End date": "2026-03-01", "Start of pause": "09:10", "Duration": 5, "Note": "cancelled", "Room": "1"}
    extra = pd.DataFrame(sparse, index=[7, 90]).reindex(log.index).assign(Comment="", Status=None)
    assert casp.check_log(extra.join(log)).settings == casp.check_log(log).settings


def test_rival_durations_are_named_and_none_is_chosen():
    log = LOG.rename(columns={"minutes": "Cut time"}).assign(**{"Anaesthesia time": LOG["minutes"][::-1].to_numpy()})
    with pytest.raises(casp.CaspError, match=r"'Cut time' and 'Anaesthesia time' could be.*--duration"):
        casp.check_log(log)


def test_a_wait_is_not_taken_for_the_duration():
    log = worked()[["date", "due", "start"]].set_axis(["date", "Check-in", "Seen"], axis=1)
    with pytest.raises(casp.CaspError, match="No column looks like"):
        casp.check_log(log)


def test_a_unit_is_guessed_only_where_the_day_shows_it():
    log = LOG.rename(columns={"minutes": "Duration"})
    assert casp.check_log(log.assign(Duration=60 * log["Duration"])).durations.unit == "seconds"
    with pytest.raises(casp.CaspError, match="--unit"):
        casp.check_log(log.assign(Duration=log["Duration"] / 60))
