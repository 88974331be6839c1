"""Figures of a selection table: the candidates' weights, p-values or scores."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eqrjax._results.plots.figure import BLUE, GREY, ORANGE, add_legend, panels

# A smaller p-value is drawn at this.
_LEAST_P_VALUE = 1e-6


def by_level(table: Any) -> list[tuple[float | None, Any]]:
    return list(table.groupby("tau", sort=False)) if "tau" in table else [(None, table)]


def weights(table: Any, size: str) -> Figure:
    """Plot each candidate's weight in an average. The last is the full model, and "given" marks the units."""
    groups = by_level(table)
    figure, axes = panels(len(groups))
    for panel, (tau, rows) in zip(axes, groups, strict=True):
        labels = [*map(str, rows[size].iloc[:-1]), f"{rows[size].iloc[-1]}\n(full)"]
        if "standardized" in rows:
            labels = [
                name if is_scaled else f"{name}\ngiven"
                for name, is_scaled in zip(labels, rows["standardized"], strict=True)
            ]
            panel.tick_params(axis="x", labelsize="x-small")
        panel.bar(labels, rows["weight"], color=[ORANGE if chosen else BLUE for chosen in rows["chosen"]])
        panel.set(title="" if tau is None else f"τ = {tau:g}", xlabel=size, ylabel="weight", ylim=(0, 1))
    return figure


def p_values(table: Any, size: str) -> Figure:
    """Plot the test that each size is large enough, with the rule's limit and the plausible sizes."""
    groups = by_level(table)
    figure, axes = panels(len(groups))
    for panel, (tau, rows) in zip(axes, groups, strict=True):
        places = np.arange(len(rows))
        shown = rows["p_value"].clip(lower=_LEAST_P_VALUE).to_numpy()
        plausible = places[rows["plausible"]]
        panel.axvspan(plausible[0] - 0.4, plausible[-1] + 0.4, color=BLUE, alpha=0.15, label="Plausible")
        panel.axhline(rows["significance"].iloc[0], color=GREY, linestyle="--", label="Rejected below this")
        panel.semilogy(places, shown, "o-", color=BLUE, markersize=3, linewidth=1)
        panel.plot(places[rows["chosen"]], shown[rows["chosen"]], "o", color=ORANGE, label="Chosen")
        panel.set_xticks(places, rows[size])
        panel.set(title="" if tau is None else f"τ = {tau:g}", xlabel=size, ylabel="p-value")
    add_legend(figure, axes[0])
    return figure


def scores(table: Any, size: str, score: str, label: str) -> Figure:
    """Plot each candidate's score against the best one's, with one standard error of the difference."""
    groups = by_level(table)
    figure, axes = panels(len(groups))
    for panel, (tau, rows) in zip(axes, groups, strict=True):
        # The smallest model is often so much worse that it would flatten the rest.
        rest = rows.iloc[1:] if len(rows) > 2 and not rows["chosen"].iloc[0] else rows
        chosen = rows[rows["chosen"]]
        panel.errorbar(
            rest[size],
            rest[score],
            rest["se_diff"],
            fmt="o-",
            color=BLUE,
            markersize=3,
            linewidth=1,
            label="Candidate ± 1 se",
        )
        panel.plot(chosen[size], chosen[score], "o", color=ORANGE, markersize=8, label="Chosen")
        panel.axhline(0, color="black", linewidth=0.5)
        panel.set(title="" if tau is None else f"τ = {tau:g}", xlabel=size, ylabel=label)
        panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    add_legend(figure, axes[0])
    return figure


def shares(table: Any, by: str) -> Figure:
    """Plot the total weight of the candidates that have each value of a column."""
    groups = by_level(table)
    figure, axes = panels(len(groups), (4.5, 2.6))
    for panel, (tau, rows) in zip(axes, groups, strict=True):
        totals = rows.groupby(by, sort=False)["weight"].sum()
        panel.bar(
            totals.index.map(str),
            totals,
            color=[ORANGE if is_most else BLUE for is_most in totals == totals.max()],
        )
        panel.set(title="" if tau is None else f"τ = {tau:g}", xlabel=by, ylabel="weight", ylim=(0, 1))
    return figure
