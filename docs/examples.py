"""Write the made-up files that the manual's examples use: `python docs/examples.py FOLDER`."""

import argparse
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
from openpyxl import Workbook

import casp_keras as casp
from casp_keras.datasets.practice import generate_practice

DIARY = """\
date,opens,appointment,patient,visit,age,interpreter,status
2026-03-09,08:00,08:00,P89721,test results,38,no,
2026-03-09,08:00,08:10,P59326,follow-up,57,no,cancelled
2026-03-09,08:00,08:25,P11241,new patient,64,no,
2026-03-10,13:00,,,,,,
"""
CALLERS = """\
patient,visit,age,interpreter
P70412,follow-up,45,no
P60378,new patient,71,yes
P90877,minor procedure,52,no
P47920,test results,29,no
"""
CASES = """\
case,surgeon,mean,std,needs
Hip replacement,A,110,25,1
Knee replacement,A,100,20,1
Knee arthroscopy,B,45,12,
Shoulder repair,B,90,25,
Nerve graft,C,120,40,2
Carpal tunnel,C,25,5,
Bunion,D,50,10,
"""
FORECASTS = """\
case,p10,p50,p90
Hip replacement,85,105,145
Knee arthroscopy,30,42,60
Carpal tunnel,20,24,32
Shoulder repair,62,86,125
"""


def write_export():
    """Write a booking system's spreadsheet, with a title, statuses and clock times, and tomorrow's patients."""
    log = casp.generate_clinic_log(121, no_shows=True)
    header = ["Date", "Patient", "Visit", "Age", "Appt time", "Time in", "Time out", "Status"]
    mornings = [morning_rows(date, jobs) for date, jobs in log.groupby("date")]
    week = casp.generate_clinic_log(126, seed=1, no_shows=True).groupby("date")
    following = [morning_rows(date, jobs) for date, jobs in week][-5:]
    for name, some in {"export.xlsx": mornings[:-1], "week.xlsx": [*mornings[-3:-1], *following]}.items():
        workbook = Workbook()
        for rows in [[["Riverside Clinic"], ["Appointments report"], [], header], *some]:
            for row in rows:
                workbook.active.append(row)
        workbook.save(name)
    pd.DataFrame(mornings[-1], columns=header)[header[:4]].to_excel("tomorrow.xlsx", index=False)


def morning_rows(date, jobs):
    """Play a morning through in slots of 15 minutes, with 2 minutes between patients."""
    rows = []
    free = pd.Timestamp(f"{date} 08:00")
    slots = pd.date_range(free, periods=len(jobs), freq="15min")
    for booked, job in zip(slots, jobs.itertuples(), strict=True):
        if job.Index % 29 == 28:
            outcome = ["", "", "Cancelled"]
        elif job.missed == "yes":
            outcome = ["", "", "DNA"]
        else:
            began = max(booked, free)
            ended = began + pd.Timedelta(minutes=round(job.minutes))
            free = ended + pd.Timedelta(minutes=2)
            outcome = [f"{began:%H:%M}", f"{ended:%H:%M}", "Attended"]
        rows.append([f"{booked:%d/%m/%Y}", job.patient, job.visit, job.age, f"{booked:%H:%M}", *outcome])
    return rows


def write_plain_clinic():
    """Write a log of 100 mornings, the 30 that followed, and a reception desk's diary and callers."""
    log = casp.generate_clinic_log(130)
    is_past = log["date"] < log["date"].unique()[100]
    log[is_past].to_csv("log.csv", index=False)
    log[~is_past].to_csv("newer.csv", index=False)
    Path("diary.csv").write_text(DIARY)
    Path("callers.csv").write_text(CALLERS)


def write_returning_patients():
    """Write a log of 100 mornings in which some patients always take longer, and the week that followed."""
    log = casp.generate_clinic_log(105)
    rng = np.random.default_rng(0)
    patients = rng.integers(200, size=len(log))
    log["patient"] = [f"P{number:04d}" for number in patients]
    log["minutes"] = np.round(log["minutes"] * rng.lognormal(0, 0.25, 200)[patients], 1)
    is_past = log["date"] < log["date"].unique()[100]
    log[is_past].to_csv("visits.csv", index=False)
    log[~is_past].to_csv("week.csv", index=False)


def write_clinic_with_no_shows():
    """Write a log with no-shows and a wait cost for each patient, and tomorrow's list."""
    log = casp.generate_clinic_log(151, no_shows=True)
    is_tomorrow = log["date"] == log["date"].max()
    log[~is_tomorrow].to_csv("clinic.csv", index=False)
    log[is_tomorrow].drop(columns=["minutes", "missed"]).to_csv("tomorrow.csv", index=False)


def write_practice():
    """Write the log of five doctors, their rota, and the list of the next week."""
    for table, name in zip(generate_practice(), ("practice.csv", "next-week.csv", "rota.csv"), strict=True):
        table.to_csv(name, index=False)


def write_dock():
    """Write the log of a loading dock, and tomorrow's lorries."""
    rng = np.random.default_rng(0)
    dock = pd.DataFrame({"date": pd.date_range("2025-03-03", periods=61).repeat(15)})
    dock["load"] = rng.choice(["cold", "dry"], len(dock))
    typical = np.where(dock["load"] == "cold", 75, 35)
    dock["minutes"] = np.round(typical * rng.lognormal(0, 0.15, len(dock)))
    dock.head(-15).to_csv("dock.csv", index=False)
    dock.tail(15)[["date", "load"]].to_csv("lorries.csv", index=False)


def write_theatres():
    """Write the log of two theatres whose turnovers differ, and their lists for the next day."""
    rng = np.random.default_rng(0)
    rows = []
    for day in pd.bdate_range("2025-03-03", periods=41):
        for room, (service, minutes, turnover, cases) in enumerate([("eyes", 35, 10, 7), ("joints", 105, 30, 4)], 1):
            free = day + pd.Timedelta(hours=8)
            for booked in pd.date_range(free, periods=cases, freq=f"{minutes + 10}min"):
                began = max(free, booked)
                ended = began + pd.Timedelta(minutes=round(minutes * rng.lognormal(0, 0.15)))
                free = ended + pd.Timedelta(minutes=round(turnover * rng.lognormal(0, 0.15)))
                rows.append((f"{day:%Y-%m-%d}", room, service, *(f"{one:%H:%M}" for one in (booked, began, ended))))
    log = pd.DataFrame(rows, columns=["date", "room", "service", "time", "in", "out"])
    log[:-11].to_csv("theatres.csv", index=False)
    log[-11:].drop(columns=["in", "out"]).to_csv("booked.csv", index=False)


def write_scans():
    """Write a log whose jobs each have a picture, and a list to book."""
    log = casp.generate_phantoms(200, size=24).generate_log(folder="scans")
    log.to_csv("scans.csv", index=False)
    log.head(5).drop(columns=["duration", "nodule"]).to_csv("new-scans.csv", index=False)


def write_shards():
    """Write a log that is split over two Parquet files."""
    Path("shards").mkdir()
    for shard in range(2):
        log = casp.generate_paper_log(sessions=200, seed=shard)
        log["session"] += 200 * shard
        log.to_parquet(f"shards/{shard}.parquet")


def write_all(folder):
    """Write every example file into a new folder."""
    Path(folder).mkdir()
    with chdir(folder):
        write_export()
        write_plain_clinic()
        write_returning_patients()
        write_clinic_with_no_shows()
        write_practice()
        write_dock()
        write_theatres()
        write_scans()
        write_shards()
        Path("cases.csv").write_text(CASES)
        Path("forecasts.csv").write_text(FORECASTS)


def main(arguments=None):
    """Read the folder from the command line, and fill it."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a folder that does not exist yet")
    folder = parser.parse_args(arguments).folder
    if folder.exists():
        parser.error(f"{folder} exists already. Name a new folder.")
    write_all(folder)


if __name__ == "__main__":
    main()
