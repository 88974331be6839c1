"""Several fits side by side, as a table for a paper."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._inference.least_squares import r_squared
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._input import options, term_names
from eqrjax._results import printing
from eqrjax._results.base import INTERCEPT
from eqrjax._results.docstrings import documented
from eqrjax._results.estimates import EstimatesResult
from eqrjax._results.table_formats import FORMATS, Cell, Row, Table
from eqrjax._types import Levels

_BELOW = {"se": "Standard errors", "interval": "{:g}% intervals", "p_value": "P-values"}
# A number is written with a power of ten if that power is outside these.
_PLAIN_POWERS = range(-5, 9)
_MOST_DIGITS = 15


class _Style(NamedTuple):
    below: str | None
    stars: np.ndarray  # decreasing
    digits: int
    decimals: int | None
    level: float
    kind: str | None
    least_squares: bool


class _Column(NamedTuple):
    """One fit at one level, or least squares. Each term has its estimate, and what stands below that."""

    title: str
    terms: dict[str, tuple[Cell, Cell]]
    foot: dict[str, Cell]


def _number(value: float, digits: int, decimals: int | None = None) -> str:
    if decimals is not None and math.isfinite(value):
        return f"{value:z.{decimals}f}"
    if value == 0 or not math.isfinite(value):
        return f"{value:zg}"
    scientific = f"{value:.{digits - 1}e}"
    power = int(scientific.split("e")[1])
    return f"{value:.{max(digits - 1 - power, 0)}f}" if power in _PLAIN_POWERS else scientific


def _labelled(fits: Any) -> dict[str, EstimatesResult]:
    if not isinstance(fits, Mapping):
        listed_fits = fits if isinstance(fits, Iterable) and not isinstance(fits, str) else [fits]
        fits = {f"({number})": fit for number, fit in enumerate(listed_fits, 1)}
    if not fits:
        raise InputError("fits is empty. Pass a fit, a list of them, or a dict with a label for each.")
    for fit in fits.values():
        if not isinstance(fit, EstimatesResult):
            raise InputError(
                f"fits must hold fits of one response that have slopes, but holds a {type(fit).__name__}. "
                "For that, use its summary()."
            )
    return {str(label): fit for label, fit in fits.items()}


def _stars(stars: Any) -> np.ndarray:
    if stars is None or stars is False:
        return np.empty(0)
    limits = [options.probability(limit, "Each of stars") for limit in np.ravel(np.array(stars, object))]
    return np.unique(limits)[::-1]


def _cells(
    fit: EstimatesResult, estimates: np.ndarray, uncertainty: Uncertainty | None, style: _Style
) -> list[dict[str, tuple[Cell, Cell]]]:
    """Return each level's and term's estimate, and what stands below it."""

    def written(values: np.ndarray) -> np.ndarray:
        return np.vectorize(_number, [object])(values, style.digits, style.decimals)

    stars = np.zeros(estimates.shape, int)
    below = np.full(estimates.shape, "", object)
    if uncertainty is not None:
        if len(style.stars):
            stars = (uncertainty.p_values()[..., None] < style.stars).sum(axis=2)
        if style.below == "se":
            below = "(" + written(uncertainty.errors()) + ")"
        elif style.below == "interval":
            limits = written(uncertainty.limits(style.level))
            below = "(" + limits[..., 0] + ", " + limits[..., 1] + ")"
        elif style.below == "p_value":
            below = "(" + np.vectorize(printing.p_value, [object])(uncertainty.p_values()) + ")"
    texts, terms = written(estimates), list(enumerate(fit._terms))[fit._data.free]
    return [
        {name: (Cell(texts[k, j], int(stars[k, j])), Cell(below[k, j])) for j, name in terms}
        for k in range(len(estimates))
    ]


def _share(value: float) -> Cell:
    return Cell(f"{value:z.3f}" if np.isfinite(value) else "")


def _columns(fit: EstimatesResult, tau: Any, style: _Style) -> list[_Column]:
    levels = fit._levels
    shown = (
        range(len(levels)) if tau is None else [fit._level_index(t) for t in options.levels(tau)[0].tolist()]
    )
    needs_errors = fit._has_intervals and (style.below or len(style.stars))
    cells = _cells(fit, fit._estimates, fit._uncertainty(style.kind) if needs_errors else None, style)
    explained, rows = fit._explained(np.arange(len(levels))), {"Rows": Cell(f"{fit.nobs:,}")}
    columns = [
        _Column(
            f"τ = {levels[k]:g}",
            cells[k],
            rows if explained is None else rows | {"Pseudo-R²": _share(explained[k])},
        )
        for k in shown
    ]
    if style.least_squares:
        mean = fit._least_squares(style.kind)
        (terms,) = _cells(fit, mean.fitted.estimates, mean, style)
        name = "Within R²" if fit._data.effects else "R²"
        share = np.nan if fit._data.first_stage else r_squared(mean.fitted)
        measures = {name: _share(share)} if np.isfinite(share) else {}
        columns.append(_Column(fit._mean_names[0], terms, rows | measures))
    return columns


def _own_rows(footer: Any, by_fit: dict[str, list[_Column]], style: _Style) -> list[Row]:
    """Return the caller's rows, which hold a single value, one for each fit, or one for each column."""
    if not isinstance(footer, Mapping | None):
        raise InputError('footer must give each row a label, as in footer={"Controls": ["No", "Yes"]}.')

    def cell(value: Any) -> Cell:
        value = value.item() if getattr(value, "shape", None) == () else value
        if isinstance(value, float):
            return Cell(_number(value, style.digits, style.decimals))
        return Cell("" if value is None else str(value), is_text=True)

    rows, spans = [], [*map(len, by_fit.values())]
    for label, given in (footer or {}).items():
        if isinstance(given, Mapping):
            if unknown := {*map(str, given)} - by_fit.keys():
                raise InputError(f"footer names the fit {listed(unknown)}, but they are {listed(by_fit)}.")
            given = [*map({str(name): value for name, value in given.items()}.get, by_fit)]
        values = list(given) if np.iterable(given) and not isinstance(given, str) else [given] * len(spans)
        if len(values) == len(spans):
            values = [value for value, span in zip(values, spans, strict=True) for _ in range(span)]
        if len(values) != sum(spans):
            raise InputError(
                f"The row {label!r} of footer has {len(values)} values. "
                f"Give a single one, one for each fit ({len(spans)}), or one for each column ({sum(spans)})."
            )
        rows.append(Row(str(label), [*map(cell, values)]))
    return rows


def _effect_rows(fits: list[EstimatesResult]) -> list[Row]:
    """Say which of the columns' fits have each set of fixed effects that some fit does not list."""
    have = [fit._effect_counts.keys() | term_names.large_categories(fit._data, least=2) for fit in fits]
    return [
        Row(f"{name} effects", [Cell("yes" if name in names else "no", is_text=True) for names in have])
        for name in dict.fromkeys(name for fit in fits for name in fit._effect_counts)
    ]


def _row_labels(terms: Any, fits: Sequence[EstimatesResult]) -> dict[str, str]:
    """Return the label of each term that is shown, in order."""
    if terms is None:
        shown = dict.fromkeys(name for fit in fits for name in np.array(fit._terms, object)[fit._shown_terms])
        return {name: name for name in sorted(shown, key=lambda name: name != INTERCEPT)}
    every = dict.fromkeys(name for fit in fits for name in fit._terms[fit._data.free])
    labels = {}
    for term in terms if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]:
        names = [term] if isinstance(term, str) and term in every else []
        names = names or list(
            dict.fromkeys(fit.names[j] for fit in fits for j in term_names.find(str(term), fit._data))
        )
        if not names:
            raise InputError(f"terms names {term!r}, which is not one of {listed(every, 20)}.")
        for name in names:
            is_labelled = isinstance(terms, Mapping)
            labels[name] = term_names.relabelled(name, term, terms[term]) if is_labelled else name
    if not labels:
        raise InputError("terms is empty. Name some, or leave it out to get all.")
    return labels


def _note_on(fit: EstimatesResult, kind: str | None) -> str:
    parts = [". ".join([f"{fit._title} of {fit._data.responses[0]}", *fit._method_lines()])]
    if fit._has_intervals:
        kind = fit._kind(kind)
        parts.append(f"{kind} standard errors")
        if assumed := fit._assumed_by(kind):
            parts[-1] += f", which assume {assumed}"
        if within := fit._dependence_words(kind):
            parts.append(f"allowing for dependence within {within}")
    else:
        parts.append("no standard errors")
    return "; ".join([*parts, *fit._convergence_lines()]) + "."


def _notes(fits: dict[str, EstimatesResult], style: _Style) -> list[str]:
    lines = ["Notes:"]
    has_intervals = any(fit._has_intervals for fit in fits.values())
    if style.below and has_intervals:
        lines[0] += f" {_BELOW[style.below].format(100 * style.level)} are in parentheses."
    if len(style.stars) and has_intervals:
        lines.append(
            ", ".join(f"{'*' * count} p < {limit:g}" for count, limit in enumerate(style.stars, 1)) + "."
        )
    if style.least_squares:
        for short, long in dict.fromkeys(fit._mean_names for fit in fits.values()):
            lines.append(f"{short} is {long}, with robust errors and any clusters or lags of its fit.")
    each = {label: _note_on(fit, style.kind) for label, fit in fits.items()}
    if len(set(each.values())) == 1:
        return [*lines, *set(each.values())]
    return [*lines, *(f"{label}: {note}" for label, note in each.items())]


@documented
def table(
    fits: EstimatesResult | Sequence[EstimatesResult] | Mapping[str, EstimatesResult],
    format: str = "text",
    *,
    tau: Levels | None = None,
    terms: str | Iterable[str] | Mapping[str, str] | None = None,
    below: str | None = "se",
    stars: Sequence[float] = (0.1, 0.05, 0.01),
    digits: int = 4,
    decimals: int | None = None,
    level: float = 0.95,
    kind: str | None = None,
    least_squares: bool = False,
    footer: Mapping[str, object] | None = None,
) -> str:
    """Set fits side by side, with a column for each fit and level, and a row for each term.

    Parameters
    ----------
    fits : result, list of results, or dict
        Fits of one response. A dict's keys label them; otherwise they are numbered.
    format : {"text", "markdown", "html", "latex"}
        In each, names are escaped so that they show as they are. The LaTeX is a ``tabular`` that needs no
        package. Names in other scripts than Latin and Greek need XeLaTeX or LuaLaTeX, and a font for them.
    tau : float or sequence of float, optional
        The levels to show, which every fit must have. By default all of each fit's.
    terms : str, list of str, or dict, optional
        The coefficients, factors or splines to show, in order. A dict gives each a label.
    below : {"se", "interval", "p_value", None}
        What stands under each estimate.
    stars : sequence of float
        An estimate gets a star for each of these that its p-value is below. Pass ``()`` for none.
    digits : int
        How many significant digits a number has.
    decimals : int, optional
        How many decimal places every number has, in place of ``digits``.
    level : float
        The confidence of the intervals.
    kind : str, optional
        The kind of standard error, which every fit must offer. By default each fit's own.
    least_squares : bool
        Whether each fit gets a last column of ordinary least squares (OLS), on the same rows and weights.
        A fit with instruments gets two-stage least squares, and a treatment its effect on the mean.
    footer : dict, optional
        Rows of your own, such as ``{"Controls": ["No", "Yes"]}``. Each has a single value, one for each
        fit, or one for each column.

    Returns
    -------
    str

    {engel}
    >>> print(eq.table(fit, terms="income", kind="nid", digits=2, stars=()))
    ------------------------------------
               τ = 0.1  τ = 0.5  τ = 0.9
    ------------------------------------
    income        0.40     0.56     0.69
               (0.040)  (0.028)  (0.028)
    ------------------------------------
    Rows           235      235      235
    Pseudo-R²    0.494    0.621    0.765
    ------------------------------------
    Notes: Standard errors are in parentheses.
    Quantile regression of foodexp; nid standard errors.
    """
    write = FORMATS[options.choice(format, "format", list(FORMATS))]
    style = _Style(
        below=options.choice(below, "below", (*_BELOW, None)),
        stars=_stars(stars),
        digits=options.whole(digits, "digits", 1, _MOST_DIGITS),
        level=options.probability(level, "level"),
        kind=kind,
        decimals=None if decimals is None else options.whole(decimals, "decimals", 0, _MOST_DIGITS),
        least_squares=options.flag(least_squares, "least_squares"),
    )
    labelled = _labelled(fits)
    by_fit = {label: _columns(fit, tau, style) for label, fit in labelled.items()}
    columns = [column for each in by_fit.values() for column in each]
    body = []
    for name, label in _row_labels(terms, list(labelled.values())).items():
        estimates, under = zip(*(column.terms.get(name, (Cell(), Cell())) for column in columns), strict=True)
        body.append(Row(label, list(estimates)))
        if any(cell.text for cell in under):
            body.append(Row("", list(under)))
    foot = _own_rows(footer, by_fit, style)
    foot += _effect_rows([fit for label, fit in labelled.items() for _ in by_fit[label]])
    for label in dict.fromkeys(label for column in columns for label in column.foot):
        foot.append(Row(label, [column.foot.get(label, Cell()) for column in columns]))
    is_labelled = isinstance(fits, Mapping) or len(labelled) > 1
    groups = [(label, len(each)) for label, each in by_fit.items() if is_labelled]
    titles = [column.title for column in columns]
    return write(Table(groups, titles, body, foot, _notes(labelled, style)))
