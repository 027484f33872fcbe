"""`casp reproduce`."""

import os
from collections.abc import Callable, Mapping
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from casp_keras.cli.backend import use_fast_convolutions
from casp_keras.cli.messages import say, show_table
from casp_keras.cli.progress import progress
from casp_keras.core.errors import CaspError, warn

if TYPE_CHECKING:
    import pandas as pd


class Experiment(StrEnum):
    classic = "classic"
    table1 = "table1"
    table2 = "table2"


def reproduce(
    experiment: Annotated[
        Experiment, typer.Argument(help="classic is the paper's Figures 1 and 2; the others are its tables.")
    ],
    quick: Annotated[bool, typer.Option("--quick", help="A smaller run, of a few minutes.")] = False,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the results.")] = Path("casp-results"),
    data: Annotated[
        Path | None, typer.Option(metavar="DIR", envvar="CASP_DATA", help="For table2: the folder of patches.npz.")
    ] = None,
) -> None:
    """Run one of the paper's experiments, and show its printed figures beside the results."""
    if experiment != Experiment.table2 and data not in (None, Path(os.environ.get("CASP_DATA", ""))):
        warn("--data has no effect, since only table2 reads any.")
    out.mkdir(parents=True, exist_ok=True)
    if experiment == Experiment.table2:
        _table2(quick, out, data)
    else:
        (_classic if experiment == Experiment.classic else _table1)(quick, out)
    say("The paper's costs do not follow from its generator, so compare orderings and ratios.")
    say(f"Wrote the results to {out}.")


def _classic(quick: bool, out: Path) -> None:
    from casp_keras.experiments import classic, printed
    from casp_keras.files.replacing import replacing_file

    table = _run(classic.classic, classic.QUICK if quick else {})
    _write(table, out / "classic.csv")
    for draw in (classic.figure1, classic.figure2):
        with replacing_file(out / f"{draw.__name__}.png") as partial:
            draw(table).savefig(partial, dpi=150)
    _show(classic.mean_costs(table))
    say("The paper prints {saa:.2f} for SAA and {dro:.2f} for DRO at (1, 1).".format(**printed.CLASSIC_AT_EQUAL_COSTS))


def _table1(quick: bool, out: Path) -> None:
    from casp_keras.experiments import table1

    table = _run(table1.table1, table1.QUICK if quick else {})
    _write(table, out / "table1.csv")
    _show(table)


def _table2(quick: bool, out: Path, data: Path | None) -> None:
    from casp_keras.datasets.patches import Patches
    from casp_keras.experiments import printed, table2

    if data is None:
        raise CaspError("table2 needs CT patches. Name the folder of patches.npz with --data, or set CASP_DATA.")
    patches = Patches.load(data)
    use_fast_convolutions()
    costs, classifiers = _run(table2.table2, {"patches": patches, **(table2.QUICK if quick else {})})
    _write(costs, out / "table2.csv")
    _write(classifiers, out / "table2-classifiers.csv")
    _show(classifiers, decimals=3)
    say(f"These are unseen patients. The paper prints {printed.ACCURACY:.0%}, and names no split by patient.")
    _show(costs)
    say("'closes' is the share of the gap from the best schedule without images to the oracle, which knows the label.")
    say("The durations are generated, and this is no diagnostic tool.")


def _run(experiment: Callable[..., Any], settings: Mapping[str, Any]) -> Any:
    with progress() as show:
        return experiment(progress=show, **settings)


def _write(table: "pd.DataFrame", path: Path) -> None:
    from casp_keras.files.writing import write_table

    write_table(table.round(4), path)


def _show(table: "pd.DataFrame", decimals: int = 2) -> None:
    show_table(list(table.columns), table.itertuples(index=False), decimals=decimals)
