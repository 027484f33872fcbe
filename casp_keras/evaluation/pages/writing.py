"""A template and its figures as one HTML file. All text is escaped."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from casp_keras.files.replacing import replacing_file

_PICTURE = Markup(
    '<picture><source media="screen and (max-width: 34rem)" srcset="{}"><img src="{}" alt="{}"></picture>'
)
_PHONE_INCHES = 4.4


def write_page(template: str, path: Path, **values: Any) -> None:
    """Render a `template` that extends page.html. It shows a figure as `{{ picture(figure, "What it shows") }}`."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = templates.get_template(template).render(picture=_picture, **values)
    with replacing_file(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")


def _picture(figure: Figure, description: str) -> Markup:
    """Embed a figure with a narrow version too, since a phone would shrink the wide one's letters."""
    wide = _embedded(figure)
    figure.set_figwidth(_PHONE_INCHES)
    return _PICTURE.format(_embedded(figure), wide, description)


def _embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
