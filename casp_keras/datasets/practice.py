"""A generated practice of five doctors, with a rota and walk-ins, for the demo and the examples."""

import io

import numpy as np
import pandas as pd

from casp_keras.core.costs import Costs
from casp_keras.core.layout import lay_out
from casp_keras.core.queue import Conditions, Habits
from casp_keras.core.replay import replay
from casp_keras.core.rules import NO_RULES
from casp_keras.core.terms import Terms
from casp_keras.datasets.clinic import generate_clinic_log
from casp_keras.files.cells.days import format_date
from casp_keras.files.cells.times import format_clock
from casp_keras.logs.rota.reading import read_rota
from casp_keras.logs.session_names import SessionNames

ROTA = """\
weekday,date,doctor,part,opens,closes,breaks,status
Mon-Fri,,Adams,AM,08:00,12:30,10:20-10:40,
"Mon, Thu",,Adams,PM,14:00,17:30,,
Mon-Wed,,Baker,AM,08:30,12:00,,
Mon-Wed,,Chen,PM,13:30,18:00,15:30-15:50,
Thu-Fri,,Diaz,AM,09:00,13:00,,
Friday,,Diaz,PM,14:00,17:00,,
Wednesday,,Evans,AM,08:00,12:00,10:30-11:00,
"Tue, Thu",,Evans,PM,15:00,19:00,,
,2025-03-12,Evans,AM,09:00,12:00,,
,2025-03-11,Chen,,16:30,18:00,,blocked
,2025-03-13 to 2025-03-14,Diaz,,,,,closed
"""
# Monday, 6 January 2025.
_FIRST_DAY = 20_094
_WEEKS = 9
_SLOT = 25
_WALK_IN_SHARE = 0.1


def generate_practice(seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Generate the log of nine weeks in equal slots, the list of the week after them, and the rota of both."""
    rng = np.random.default_rng(seed)
    table = pd.read_csv(io.StringIO(ROTA), dtype=str, keep_default_na=False)
    rota = read_rota(table)
    assert rota is not None
    days = _FIRST_DAY + np.arange(7.0 * (_WEEKS + 1))
    unknown = pd.Series([], dtype=object)
    sessions = rota.sessions_on(days, {"doctor": unknown, "part": unknown})
    each = Terms().of_each(rota.shifts_of(SessionNames(sessions, {"ymd": sessions.index.to_numpy()})))
    patients = generate_clinic_log(2 * len(sessions), seed=seed).drop(columns="date")
    parts = []
    for (day, doctor, part), terms in zip(sessions.itertuples(), each, strict=True):
        if not terms.closed:
            jobs = _session(terms, patients, rng)
            patients = patients.iloc[len(jobs) :]
            parts.append(jobs.assign(date=format_date(day), doctor=doctor, part=part))
    log = pd.concat(parts, ignore_index=True)
    log = log[["date", "doctor", "part", *log.columns[:-3]]]
    is_past = log["date"] < format_date(_FIRST_DAY + 7 * _WEEKS)
    week = log[~is_past & (log["booked"] != "")].drop(columns=["minutes", "booked", "arrived", "began"])
    return log[is_past], week.reset_index(drop=True), table


def _session(terms: Terms, patients: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Fill a session's slots from the top of the `patients`, let some more walk in, and see them all as they come."""
    length = float(terms.costs.session_length or 0)
    slots = lay_out(np.full((1, int(length // _SLOT)), float(_SLOT)), breaks=terms.breaks)[0]
    slots = slots[slots + _SLOT <= length]
    walk_ins = rng.uniform(0, slots[-1], rng.binomial(len(slots), _WALK_IN_SHARE)).round()
    order = np.argsort(np.r_[slots, walk_ins], kind="stable")
    due = np.r_[slots, walk_ins][order]
    is_booked = order < len(slots)
    lateness = rng.normal(-4, 4, len(due)).round() * is_booked
    jobs = patients.head(len(due)).assign(minutes=lambda jobs: jobs["minutes"].round().astype(int))
    conditions = Conditions(breaks=terms.breaks, habits=Habits(queue="present"), lateness=lateness[None])
    began = replay(due, jobs["minutes"], Costs(), NO_RULES, conditions).began[0]
    times = {"booked": np.where(is_booked, due, np.nan), "arrived": due + lateness, "began": began}
    return jobs.assign(**{name: format_clock((terms.opening or 0) + minutes) for name, minutes in times.items()})
