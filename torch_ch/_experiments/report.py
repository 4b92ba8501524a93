"""The report: one HTML file with its pictures inside."""

import base64
from collections.abc import Sequence
from importlib import resources
from typing import Any

import jinja2

from .content import Section


def render(sections: Sequence[Section], settings: dict[str, Any], notice: str | None) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    source = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    return environment.from_string(source).render(
        sections=sections, settings=settings, notice=notice
    )
