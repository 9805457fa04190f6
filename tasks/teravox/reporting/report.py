"""`public/index.html`: one page, with no outside resource, made from the stages' summaries."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from teravox.checks import Check, Verdict, merged_checks, tally
from teravox.reporting.viewer import CLIENT, view_link, view_state
from teravox.summary import Figure, Summary, Table


def merged(summaries: list[Summary]) -> Summary:
    """Later stages add to the tables of earlier ones, and to sections of the same title."""
    result: dict[str, Any] = {}
    sections: dict[str, Any] = {}
    for summary in summaries:
        result = _overlaid(result, summary.result)
        for section in summary.sections:
            before = sections[section.title].parts if section.title in sections else ()
            sections[section.title] = section.model_copy(update={"parts": before + section.parts})
    return Summary(
        result=result,
        views=tuple({view.name: view for one in summaries for view in one.views}.values()),
        layers=tuple(layer for one in summaries for layer in one.layers),
        links=tuple(link for one in summaries for link in one.links),
        sections=tuple(sections.values()),
        warnings=tuple(dict.fromkeys(text for one in summaries for text in one.warnings)),
        checks=merged_checks(one.checks for one in summaries),
    )


def _overlaid(under: Any, over: Any) -> Any:
    if not (isinstance(under, dict) and isinstance(over, dict)):
        return over
    return under | {key: _overlaid(under.get(key), value) for key, value in over.items()}


def links(summary: Summary, public: str) -> dict[str, str]:
    """Every link of a job, for a `public/` that is served at this address."""
    found = {"report": f"{public}/index.html"}
    found |= {link.name: link.address(public) for link in summary.links}
    for view in summary.views:
        found[view.name] = view_link(view_state(view, summary.layers, public), f"{public}/{CLIENT}")
    return found


def page(summary: Summary, verdict: Verdict | None = None) -> str:
    views = [
        (view, view_link(view_state(view, summary.layers), CLIENT)) for view in summary.views[::-1]
    ]
    block = verdict_block(summary.checks, verdict)
    return _template("report.html").render(summary=summary, views=views, verdict=block)


def verdict_block(checks: Sequence[Check], verdict: Verdict | None) -> str:
    """Render the verdict, the failed checks with their evidence, and a table of all, as HTML."""
    return _template("verdict.html").render(checks=checks, verdict=verdict, tally=tally(checks))


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("pages")),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.tests |= {
        "table": lambda part: isinstance(part, Table),
        "figure": lambda part: isinstance(part, Figure),
    }
    environment.filters["cell"] = _cell
    return environment.get_template(name)


def _cell(value: str | int | float) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
