"""The HTML report: one file with the tables, the plots and the diagnostics, and no script."""

import base64
import io
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import pandas as pd

import eqrjax as eq
from eqrjax._errors import printable, printable_table
from eqrjax._results.estimates import EstimatesResult
from eqrjax._results.wide import WideResult

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 62em; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.5em; } h2 { font-size: 1.15em; margin-top: 2em; border-bottom: 1px solid #ddd; }
img { max-width: 100%; } code { overflow-wrap: anywhere; }
.scroll { overflow: auto; max-height: 34em; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15em 0.8em; text-align: right; border: 0; white-space: nowrap; }
th { position: sticky; top: 0; background: #fff; box-shadow: 0 1px #999; }
tr:nth-child(even) { background: #f4f4f4; }
.warning { background: #fff4e0; border-left: 4px solid #d55e00; padding: 0.5em 1em; }
"""
# A fit with more terms than this is plotted for the first ones only.
_MOST_PANELS = 36


class Section(NamedTuple):
    title: str
    html: str


def _table(table: pd.DataFrame) -> str:
    markup = printable_table(table).to_html(index=False, border=0, escape=True, float_format="{:.4g}".format)
    return f'<div class="scroll">{markup}</div>'


def _image(figure: Any, description: str) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=100)
    encoded = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'


def _diagnostics(fit: Any) -> pd.DataFrame:
    table = pd.DataFrame({"tau": fit.tau, "converged": fit.converged})
    if hasattr(fit, "dim"):
        table["dim"] = fit.dim
    if hasattr(fit, "rhat") and fit.rhat.size:
        table["largest R-hat"] = fit.rhat.reshape(len(table), -1).max(axis=1)
        table["smallest ESS"] = fit.ess.reshape(len(table), -1).min(axis=1)
        table["smallest ESS"] = (table["smallest ESS"] // 1).astype("Int64")
    return table[table["tau"].isin(fit._levels)]


def _contours(fit: Any) -> str:
    try:
        return _image(fit.plot(), "Contours over the data")
    except eq.InputError as error:
        return f"<p>{escape(str(error))}</p>"


def sections(fit: Any) -> list[Section]:
    """Return the report's parts, for a fit whose tau is a sequence."""
    if isinstance(fit, eq.ManyResult):
        return [Section("Fits", _table(fit.overview())), Section("Estimates", _table(fit.summary()))]
    parts = []
    diagnostics = _table(_diagnostics(fit))
    if isinstance(fit, EstimatesResult):
        terms = fit._shown_terms[:_MOST_PANELS]
        figure = fit.plot() if isinstance(fit, WideResult) else fit.plot(terms)
        parts.append(Section("Coefficients", _image(figure, "The coefficients")))
        if len(fit.tau) > 1 and isinstance(fit, eq.RegressionResult):
            diagnostics += f"<p>The fitted quantiles cross in {fit.crossings()} rows.</p>"
    elif isinstance(fit, eq.DirectionalResult):
        parts.append(Section("Contours", _contours(fit)))
    if not isinstance(fit, eq.CurvesResult):
        parts.append(Section("Estimates", _table(fit.summary())))
    parts.append(Section("Diagnostics", diagnostics))
    parts += [Section(title, _image(figure, shows)) for title, figure, shows in fit._own_figures()]
    if getattr(fit, "selection", None) is not None:
        image = _image(fit.plot_selection(), "The candidates")
        parts.append(Section("Selection", image + _table(fit.selection)))
    return parts


def page(fit: Any, parts: Sequence[Section], source: str, warnings: Sequence[str]) -> str:
    title, *details = map(escape, map(printable, fit._page().heading))
    body = [f"<h1>{title}</h1>", f"<p><code>{escape(source)}</code><br>{'<br>'.join(details)}</p>"]
    body += [f'<p class="warning">{escape(message)}</p>' for message in warnings]
    body += [f"<h2>{part.title}</h2>\n{part.html}" for part in parts]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{title}</title><style>{_STYLE}</style>"
    return "\n".join(
        [
            "<!doctype html>",
            f'<html lang="en"><head>{head}</head><body>',
            *body,
            f"<p>eqrjax {eq.__version__}</p></body></html>\n",
        ]
    )
