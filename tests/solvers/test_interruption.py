import signal
import subprocess
import sys

import pytest

from casp_keras.solvers.deadline import Deadline

# Each would take many minutes. The signal comes once OR-Tools is at work.
PROGRAM = """
import os, signal, sys, threading, numpy as np, casp_keras as casp
from casp_keras.solvers import linear
from casp_keras.solvers.dro import cuts

def signalling(solve, stop, run=linear.interruptible):
    timer = threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT])
    timer.start()
    try:
        return run(solve, stop)
    finally:
        timer.cancel()

signal.signal(signal.SIGINT, signal.default_int_handler)
linear.interruptible = cuts.interruptible = signalling
durations = np.random.default_rng(0).lognormal(2.5, 0.4, (30000, 20))
supports, moments = casp.estimate_moments(durations[:5000], jobs=150, points=30)
costs = casp.Costs(1, 2, overtime=1, session_length=1400)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It needs POSIX signals")
@pytest.mark.parametrize(
    "call",
    [
        "solve_saa(durations, costs, method='lp')",
        "solve_dro(supports, costs, moments=moments)",
        "solve_dro(supports, costs, moments=moments, method='cutting-plane')",
    ],
)
def test_ctrl_c_stops_a_solver_that_is_at_work(call):
    run = subprocess.run([sys.executable, "-c", f"{PROGRAM}casp.{call}"], capture_output=True, timeout=120, check=False)
    assert (run.returncode, b"in interruptible" in run.stderr) == (-signal.SIGINT, True)


def test_only_a_solver_that_ran_out_of_time_is_told_to_get_more():
    assert "Raise time_limit" in str(Deadline(1e-9).stopped("ABNORMAL"))
    for deadline in (Deadline(None), Deadline(3600)):
        assert "time_limit" not in (message := str(deadline.stopped("ABNORMAL")))
        assert "ABNORMAL" in message
