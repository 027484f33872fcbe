"""The chart of a session, shared by the report and TensorBoard, which each supply their own Matplotlib axes."""

from typing import TYPE_CHECKING

import numpy as np

from casp_keras.core.arrays import Bools, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
GREY = "#777777"


def draw_session(
    axes: "Axes",
    starts: Floats,
    durations: Floats,
    waiting: Floats,
    idle: Floats,
    served: Bools,
    unit: str = "minutes",
    *,
    began: Floats | None = None,
) -> None:
    """Draw a bar for each job, planned against actual. `began` is needed if jobs were not punctual."""
    began = starts + waiting if began is None else began
    jobs = np.arange(len(starts)) + 1
    axes.barh(jobs, durations, left=began, height=0.7, color=BLUE, label="Being served")
    axes.barh(jobs, waiting, left=began - waiting, height=0.7, color=ORANGE, label="Waiting")
    axes.barh(jobs, idle, left=began - idle, height=0.7, color="#cccccc", label="Server idle")
    axes.vlines(starts, jobs - 0.45, jobs + 0.45, color="black", label="Appointment")
    if not served.all():
        axes.plot(starts[~served], jobs[~served], "x", color=RED, label="No-show")
    axes.set(xlabel=f"Time after opening ({unit})", ylabel="Job", ylim=(len(jobs) + 0.7, 0.3))
    axes.locator_params(axis="y", integer=True)
    axes.spines[["top", "right"]].set_visible(False)


def name_servers(axes: "Axes", servers: int, began: Floats, durations: Floats, served: Bools) -> None:
    """Write on each bar of `draw_session` which of several servers took the job: the one that was free first."""
    free = np.zeros(servers)
    for job in sorted(np.flatnonzero(served), key=began.__getitem__):
        server = free.argmin()
        free[server] = began[job] + durations[job]
        middle = began[job] + durations[job] / 2, job + 1
        axes.annotate(str(server + 1), middle, ha="center", va="center_baseline", color="white", fontsize=7)
    axes.set_ylabel("Job, with its server's number")
