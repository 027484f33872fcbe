"""The paper's Figures 1 and 2: SAA against DRO for five jobs, without features."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from casp_keras.core.costs import Costs
from casp_keras.core.drawing import BLUE, RED
from casp_keras.experiments.printed import COST_PAIRS, FITTED_NORMAL
from casp_keras.solvers.dro.solve import solve_dro
from casp_keras.solvers.laws import solve_sampled_saa

QUICK = {"scenarios": 2000}
_JOBS = 5
_SUPPORT = np.arange(15)
_ALLOWANCES = [f"allowance {job}" for job in range(1, _JOBS)]


def classic(*, scenarios: int = 100_000, progress: Callable[[str], object] = lambda _: None) -> pd.DataFrame:
    """Solve ten SAA replications on the normal law that the paper fitted, and DRO on its two moments."""
    law = stats.norm(*FITTED_NORMAL)
    rows = []
    for wait, idle in COST_PAIRS:
        progress(f"Solving at costs ({wait}, {idle})")
        costs = Costs(wait, idle)
        sampled = solve_sampled_saa([law] * _JOBS, costs, scenarios=scenarios, replications=10)
        robust = solve_dro([_SUPPORT] * _JOBS, costs, mean=law.mean(), std=law.std())
        for method, plan in [*(("saa", plan) for plan in sampled.replications), ("dro", robust)]:
            rows.append([wait, idle, method, plan.cost, *plan.allowances])
    return pd.DataFrame(rows, columns=["wait", "idle", "method", "cost", *_ALLOWANCES])


def mean_costs(runs: pd.DataFrame) -> pd.DataFrame:
    return runs.pivot_table("cost", ["wait", "idle"], "method")[["saa", "dro"]].reset_index()


def figure1(runs: pd.DataFrame) -> Figure:
    """Plot the optimal costs."""
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    numbered = runs.assign(run=runs.groupby(["wait", "idle", "method"]).cumcount())
    _draw(axes, numbered.pivot(index=["method", "run"], columns=["wait", "idle"], values="cost"))
    axes.set(xlabel="Costs (wait, idle)", ylabel="Expected cost of a session", ylim=(0, None))
    axes.set_xticklabels([f"({wait}, {idle})" for wait, idle in COST_PAIRS])
    axes.legend(frameon=False)
    return figure


def figure2(runs: pd.DataFrame) -> Figure:
    """Plot the optimal allowances."""
    figure = Figure(figsize=(8, 7), layout="constrained")
    panels = figure.subplots(3, 3, sharey=True).ravel()
    for axes, ((wait, idle), rows) in zip(panels, runs.groupby(["wait", "idle"]), strict=True):
        _draw(axes, rows.set_index("method")[_ALLOWANCES])
        axes.set_title(f"Wait cost {wait}, idle cost {idle}", fontsize=10)
    figure.supxlabel("Job")
    figure.supylabel("Allowance (the generator's unit of time)")
    figure.legend(*panels[0].get_legend_handles_labels(), frameon=False, loc="outside upper center", ncols=2)
    return figure


def _draw(axes: Axes, values: pd.DataFrame) -> None:
    """Draw a box of SAA replications and a DRO mark for each column of `values`, which is indexed by method."""
    lines: dict = {f"{part}props": {"color": BLUE} for part in ("box", "median", "whisker", "cap")}
    axes.boxplot(values.loc[["saa"]].to_numpy(), whis=(0, 100), label="SAA, 10 replications", **lines)
    axes.plot(np.arange(values.shape[1]) + 1, values.loc[["dro"]].to_numpy()[0], "D", color=RED, label="DRO")
