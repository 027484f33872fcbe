"""A simulated practice with a rota and walk-ins: `python -m benchmarks.practice quality|speed`."""

import contextlib
import io
import sys
import tempfile
import time

import numpy as np
import pandas as pd

from casp_keras.cli.app import main
from tests.support.surgery import Surgery

PRACTICES = {
    "walk-ins seen in turn": Surgery(),
    "seen last": Surgery(turn="last"),
    "seen first": Surgery(turn="first"),
    "a duty doctor, and an early rush": Surgery(duty_doctor="Baker", early_rush=True),
}
REPEATS = 100
SESSION = "--session date,doctor,part"
LOG = f"export.csv {SESSION} --features visit,doctor --start start --end end --booked appt --no-show status --walk-ins"
COMMANDS = [
    f"check {LOG}",
    f"fit {LOG} --method ridge-saa --out model",
    f"compare {LOG} --methods ridge-saa",
    "monitor model export.csv --no-refit",
    "schedule model day.csv --opens 08:00 --out a.csv",
    f"plan day.csv --mean mean --std std {SESSION} --opens 08:00 --out b.csv",
    "book model caller.csv --diary diary.csv --opens 08:00 --from 2026-02-02 --out c.csv",
    "template model --mix visit=new:2,review:4 --given doctor=Adams --given date=2026-02-02 --given part=AM "
    "--opens 08:00 --out d.csv",
    "replan model booked.csv --now 08:20 --finished 1 --out e.csv",
]


def run(command):
    """Run a command in this process, and return its seconds."""
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(errors := io.StringIO()):
        try:
            main(command.split())
        except SystemExit as stop:
            if stop.code not in (0, 3):
                raise RuntimeError(errors.getvalue()) from None
    return time.perf_counter() - began


def quality():
    for name, surgery in PRACTICES.items():
        rng = np.random.default_rng(7)
        sessions = surgery.sessions(26, 2)
        surgery.export(26, rng).to_csv("export.csv", index=False)
        surgery.rota().to_csv("rota.csv", index=False)
        surgery.list_for(sessions, rng).to_csv("fortnight.csv", index=False)
        run("check export.csv --rota rota.csv --save casp.toml")
        run("fit export.csv --config casp.toml --out model")
        run("schedule model fortnight.csv --config casp.toml --expect --out priced.csv")
        run("schedule model fortnight.csv --config casp.toml --target-wait 15 --target-share 0.9 --out promised.csv")
        booked = [pd.read_csv(name) for name in ("priced.csv", "promised.csv")]
        priced, promised = (surgery.play(sessions, one, surgery.as_booked, REPEATS, 8) for one in booked)
        equal = min(one.cost for one in surgery.equal_slots(sessions, booked[0], REPEATS, 8))
        print(
            f"{name}: a wait of {booked[0]['expected_wait'].mean():.2f} is expected and {priced.waits.mean():.2f} "
            f"comes true, the promise holds for {(promised.waits <= 15).mean():.1%}, "
            f"and the cost is {priced.cost / equal:.2f} of equal slots'",
            flush=True,
        )


def speed():
    surgery = Surgery()
    rng = np.random.default_rng(0)
    surgery.export(4, rng).to_csv("export.csv", index=False)
    day = surgery.list_for(surgery.sessions(4, 1)[:5], rng).assign(mean=12, std=4)
    day.to_csv("day.csv", index=False)
    day[["visit", "doctor"]][:1].to_csv("caller.csv", index=False)
    day[["date", "doctor", "part"]][:1].to_csv("diary.csv", index=False)
    day[:4].assign(appointment=["08:00", "08:15", "08:30", "08:45"]).to_csv("booked.csv", index=False)

    own = surgery.rota()
    others = pd.MultiIndex.from_product(
        [own["weekday"].unique(), [f"Dr {number}" for number in range(195)], ["AM", "PM"]]
    )
    others = others.to_frame(index=False, name=["weekday", "doctor", "part"])
    opens = pd.to_datetime(
        np.where(others["part"] == "AM", 480, 810) + 15 * rng.integers(4, size=len(others)), unit="m"
    )
    others = others.assign(opens=opens.strftime("%H:%M"), closes=(opens + pd.Timedelta(hours=4)).strftime("%H:%M"))
    weekly = pd.concat([own, others])
    days = pd.bdate_range("2026-01-01", "2026-12-31")
    dated = weekly.drop(columns="date").merge(pd.DataFrame({"weekday": days.day_name(), "date": days}))
    rotas = {"own.csv": own, "weekly.csv": weekly, "dated.csv": dated.drop(columns="weekday")}
    for name, table in rotas.items():
        table.to_csv(name, index=False)
    print("Rows:", {name: len(table) for name, table in rotas.items()})
    for command in COMMANDS:
        base = min(run(command) for _ in range(3))
        added = {name: min(run(f"{command} --rota {name}") for _ in range(3)) - base for name in rotas}
        print(f"{command.split()[0]}: {base:.2f} s;", ", ".join(f"{name} {added[name]:+.2f} s" for name in added))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        {"quality": quality, "speed": speed}[sys.argv[1]]()
