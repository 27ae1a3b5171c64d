"""Renders the results as one HTML page that needs no other file and no network."""

import base64
import hashlib
from datetime import datetime
from functools import cache
from importlib.resources import files
from pathlib import PurePosixPath
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from kndb_harness.results import Cell, Results, Verdict
from kndb_reports import charts, digest, matrix, text

STYLESHEETS = ("base.css", "results.css", "charts.css")


def render_page(results: Results) -> str:
    style = "\n".join(_asset(name) for name in STYLESHEETS)
    script = _asset("page.js")
    template = _environment().get_template("page.html")
    return template.render(
        results=results,
        digest=digest.digest(results),
        families=matrix.families(results.matrix),
        own_cells={cell.attack: cell for cell in digest.own_cells(results)},
        findings_by_id={finding.id: finding for finding in results.findings},
        discoveries=charts.discoveries(results),
        style=Markup(style),
        script=Markup(script),
        policy=(
            f"default-src 'none'; style-src '{_hash(style)}'; script-src '{_hash(script)}'; "
            "base-uri 'none'; form-action 'none'"
        ),
    )


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("kndb_reports"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_finalize,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(VERDICTS=list(Verdict), chart=charts.chart)
    environment.filters.update(
        anchor=_anchor,
        counted=text.count,
        duration=text.duration,
        effort=digest.effort,
        grounds=digest.grounds,
        unread=digest.unread,
        size=digest.size_of,
        unreduced=digest.unreduced,
        unreduced_in_brief=digest.unreduced_in_brief,
        local_link=_local_link,
        moment=_moment,
        number="{:,}".format,
        numeric_columns=digest.numeric_columns,
        split_verdict=text.split_verdict,
        status=digest.cell_status,
        tick=charts.tick_label,
        visible=text.visible,
    )
    return environment


def _finalize(value: object) -> object:
    """Runs on every value that a template prints. Markup comes from a macro, and has been through it."""
    return text.visible(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _asset(name: str) -> str:
    return (files("kndb_reports") / "assets" / name).read_text(encoding="utf-8")


def _hash(source: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()


def _anchor(cell: Cell) -> str:
    """The same from run to run, so that a link to a cell outlives the night's report."""
    key = ascii((cell.family, cell.attack, cell.role, cell.target))
    return "cell-" + hashlib.sha256(key.encode()).hexdigest()[:12]


def _local_link(path: str) -> str | None:
    """A link that stays inside the output folder, whatever results.json says."""
    parsed = PurePosixPath(path)
    if not path or parsed.is_absolute() or ".." in parsed.parts:
        return None
    return quote(text.visible(path))


def _moment(iso: str) -> str:
    try:
        return datetime.fromisoformat(iso).strftime("%Y-%m-%d %H:%M %Z").strip()
    except ValueError:
        return iso
