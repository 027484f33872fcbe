"""A comparison as one HTML page that needs no other file."""

import base64
import io
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from casp_keras.evaluation import plots
from casp_keras.evaluation.results import Results
from casp_keras.files.replacing import replacing_file
from casp_keras.logs.selection import describe_left_out
from casp_keras.policies.methods import title


def write_report(comparison: Results, path: Path) -> None:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = templates.get_template("report.html").render(
        comparison=comparison,
        title=title,
        left_out=describe_left_out(comparison.left_out),
        image_readers=[title(name) for name in comparison.image_readers],
        intervals=comparison.is_conclusive,
        trade_off=None if comparison.trade_off is None else _embedded(plots.plot_trade_off(comparison)),
        by_position=_embedded(plots.plot_waiting_by_position(comparison)),
        timeline=_embedded(plots.plot_timeline(comparison)),
    )
    with replacing_file(path) as partial:
        partial.write_text(page, encoding="utf-8")


def _embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
