"""Fills the HTML templates. Every value is escaped, so users' text stays text."""

from functools import cache
from typing import Any

import jinja2

from torchmivor._views import wording


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchmivor._views"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "counted": wording.counted,
        "number": wording.number,
        "percent": wording.percent,
        "share": wording.share,
    }
    return environment


def render(template: str, **values: Any) -> str:
    return wording.printable(_environment().get_template(template).render(**values))
