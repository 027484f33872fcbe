"""A comparison as one HTML page that needs no other file."""

from pathlib import Path

from casp_keras.evaluation import plots
from casp_keras.evaluation.fairness import promise_sentences
from casp_keras.evaluation.groups import with_interval
from casp_keras.evaluation.pages import week_plot
from casp_keras.evaluation.pages.changes import Changes
from casp_keras.evaluation.pages.prices import cost_sentences
from casp_keras.evaluation.pages.steps import next_steps
from casp_keras.evaluation.pages.writing import write_page
from casp_keras.evaluation.results import Results
from casp_keras.logs.selection import describe_left_out
from casp_keras.policies.methods import title


def write_report(comparison: Results, path: Path) -> None:
    write_page(
        "report.html",
        path,
        comparison=comparison,
        changes=Changes(comparison),
        words=comparison.words,
        steps=next_steps(comparison),
        cost_sentences=cost_sentences(comparison),
        promised=promise_sentences(comparison) if comparison.is_conclusive else [],
        title=title,
        with_interval=with_interval,
        left_out=describe_left_out(comparison.left_out),
        image_readers=[title(name) for name in comparison.image_readers],
        intervals=comparison.is_conclusive,
        plots=plots,
        week_plot=week_plot,
    )
