"""Filling in the page's templates. Jinja escapes all text."""

import base64
import io
import re
from dataclasses import dataclass
from typing import Any

from .._core.validation import import_extra
from ._verdict import counted

DOTS_AN_INCH = 150
CSS_PIXELS_AN_INCH = 96
NEGATIVE_POWER = re.compile(r"[\d.]*e-\d+")


@dataclass
class Picture:
    """A Matplotlib figure. The caption also stands for it, to those who cannot see it."""

    figure: Any
    caption: str

    @property
    def width(self) -> int:
        return round(CSS_PIXELS_AN_INCH * self.figure.get_figwidth())

    def as_url(self) -> str:
        """Return a URL that holds the image itself, so that the page needs no other file."""
        image = io.BytesIO()
        self.figure.savefig(image, format="png", dpi=DOTS_AN_INCH, metadata={"Software": None})
        return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _keep_powers(text: str) -> Any:
    """Escape a text, and keep a browser from breaking a line at the minus sign of 6e-5."""
    markup = import_extra("markupsafe", "plot")  # It comes with Jinja.
    escaped = str(markup.escape(text))
    return markup.Markup(NEGATIVE_POWER.sub(r'<span class="power">\g<0></span>', escaped))


def render(template: str, **values: Any) -> str:
    jinja2 = import_extra("jinja2", "plot")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["counted"] = counted
    environment.filters["keep_powers"] = _keep_powers
    return environment.get_template(template).render(values)
