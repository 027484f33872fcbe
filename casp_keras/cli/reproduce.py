"""`casp reproduce`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from casp_keras.cli.messages import say, show_table
from casp_keras.cli.progress import progress


class Experiment(StrEnum):
    classic = "classic"
    table1 = "table1"


def reproduce(
    experiment: Annotated[Experiment, typer.Argument(help="classic is Figures 1 and 2.")],
    quick: Annotated[bool, typer.Option("--quick", help="A smaller run, of two minutes at most.")] = False,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the results.")] = Path("casp-results"),
) -> None:
    """Run one of the paper's experiments, and show its printed figures beside the results."""
    from casp_keras.data.writing import replacing_file, write_table
    from casp_keras.experiments import classic, printed, table1

    out.mkdir(parents=True, exist_ok=True)
    module = {Experiment.classic: classic, Experiment.table1: table1}[experiment]
    settings: dict[str, Any] = module.QUICK if quick else {}
    with progress() as show:
        table = getattr(module, experiment)(progress=show, **settings)
    write_table(table.round(4), out / f"{experiment}.csv")

    if experiment == Experiment.classic:
        for draw in (classic.figure1, classic.figure2):
            with replacing_file(out / f"{draw.__name__}.png") as partial:
                draw(table).savefig(partial, dpi=150)
        table = classic.mean_costs(table)
    show_table(list(table.columns), table.itertuples(index=False), decimals=2)
    if experiment == Experiment.classic:
        say(
            "The paper prints {saa:.2f} for SAA and {dro:.2f} for DRO at (1, 1).".format(
                **printed.CLASSIC_AT_EQUAL_COSTS
            )
        )
    say("The paper's costs do not follow from its generator, so compare orderings and ratios.")
    say(f"Wrote the results to {out}.")
