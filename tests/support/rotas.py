"""Small rotas and lists, for the model `pooled`. 8 March 2100 is a Monday."""

import io

import pandas as pd

MONDAY, TUESDAY, WEDNESDAY = "2100-03-08", "2100-03-09", "2100-03-10"
HEADINGS = "weekday,date,doctor,part,opens,closes,breaks,status"


def table(*lines):
    return pd.read_csv(io.StringIO("\n".join(lines)), dtype=str)


def rota(*lines):
    return table(HEADINGS, *lines)


def jobs(count, date=MONDAY, doctor="Quick", part="AM", visit="review", **others):
    return pd.DataFrame([{"date": date, "doctor": doctor, "part": part, "visit": visit, **others}] * count)


def minutes_of(clock):
    return 60 * int(clock[:2]) + int(clock[3:5]) + 1440 * ("+1" in clock)
