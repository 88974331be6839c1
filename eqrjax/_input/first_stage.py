"""Columns that explain predictors, and not the response: instruments, or a treatment's covariates."""

from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input import checks, frames, options
from eqrjax._input.formula import coding
from eqrjax._input.formula.coding import Learned
from eqrjax._input.formula.terms import Terms, variables, written
from eqrjax._input.frames import Table
from eqrjax.core._inference.sample import whitened

# Less than this share of a column's sd is only rounding.
_NOTHING = 1e-7


class FirstStage(NamedTuple):
    values: np.ndarray  # (n, m)
    names: tuple[str, ...]
    explained: tuple[int, ...]  # the positions of those predictors

    def with_exogenous(self, X: np.ndarray) -> np.ndarray:
        """Return the other predictors, and then these columns."""
        return np.column_stack([np.delete(X, self.explained, axis=1), self.values])


def _columns_from(terms: Terms, learned: Learned) -> list[int]:
    """Return the positions of the columns that some of a design's terms make."""
    own = learned.coding
    return [j for j, index in enumerate(own.column_terms or ()) if own.terms[index] in terms]


def learn(X: Learned, endogenous: Terms, instruments: Terms, frame: Any, repeats: Any) -> FirstStage:
    """Build the instruments beside the exogenous terms, so that categories leave out what those span."""
    exogenous = tuple(term for term in X.coding.terms if term not in endogenous)
    every = coding.learn(exogenous + instruments, frame, checks.size, repeats)
    own = _columns_from(instruments, every)
    names = tuple(every.table.names[j] for j in own)
    return FirstStage(every.table.values[:, own], names, tuple(_columns_from(endogenous, X)))


def check_roles(responses: Terms, exogenous: Terms, endogenous: Terms, instruments: Terms) -> None:
    """Raise unless each variable of a formula with instruments has one role."""
    if used := set(variables(responses)) & set(variables(instruments)):
        raise InputError(
            f"The response {listed(sorted(used))} cannot be an instrument. An instrument must move the "
            "endogenous columns, and have no other link with the response."
        )
    if repeated := [written(term) for term in endogenous if term in responses]:
        raise InputError(
            f"The response {listed(repeated)} is also among the endogenous terms. Remove it there."
        )
    for term in exogenous + instruments:
        for other in endogenous:
            if set(variables((other,))) <= set(variables((term,))):
                raise InputError(
                    f"{written(other)} is endogenous, so {written(term)} can be neither an exogenous term "
                    'nor an instrument. Put every term that uses it after the |, as in "y ~ x | d + d:x ~ z '
                    '+ z:x".'
                )
    if repeated := [written(term) for term in instruments if term in exogenous]:
        raise InputError(
            f"{listed(repeated)} is both an exogenous term and an instrument. After the second ~, name only "
            "the instruments that are not predictors."
        )


def given_instruments(values: Any, endogenous: Any, X: Table) -> FirstStage:
    """Check the arguments that stand for a formula's second part."""
    chosen = list(endogenous) if np.iterable(endogenous) and not isinstance(endogenous, str) else [endogenous]
    if values is None or endogenous is None or not 0 < len(chosen) <= len(X.names):
        raise InputError(
            "With arrays, give the values of the instruments as instruments=, and the names or positions of "
            "the endogenous columns of X as endogenous=."
        )
    table = frames.as_table(values, "instruments", "z")
    if len(table.values) != len(X.values):
        raise InputError(
            f"instruments has {len(table.values)} rows, but X has {len(X.values)}. Give as many."
        )
    explained = {options.column_index(column, X.names, "endogenous") for column in chosen}
    return FirstStage(table.values, table.names, tuple(sorted(explained)))


def check_instruments(stage: FirstStage, X: Table, y: Table, weights: np.ndarray | None, labels: Any) -> None:
    """Raise unless the instruments can identify the endogenous slopes."""
    endogenous = [X.names[j] for j in stage.explained]
    if len(stage.names) < len(endogenous):
        raise InputError(
            f"Too few instruments: the endogenous columns {listed(endogenous)} need {len(endogenous)}, and "
            f"{listed(stage.names)} make only {len(stage.names)}. Add instruments, or treat fewer as "
            "endogenous."
        )
    frames.refuse_non_finite(Table(stage.values, stage.names, True), "the instruments", labels)
    every = stage.with_exogenous(X.values)
    names = *(name for name in X.names if name not in endogenous), *stage.names
    if repeated := [name for name in stage.names if name in X.names]:
        raise InputError(
            f"{listed(repeated)} is in X too. Give only the instruments that are not predictors."
        )
    checks.size(*every.shape)
    checks.columns(X._replace(values=every, names=names), weights, what="exogenous columns and instruments")
    weights = np.ones(len(every)) if weights is None else weights
    basis = whitened(every, weights)[0]
    response = y.values[:, 0] - np.average(y.values[:, 0], weights=weights)
    left = response - basis @ (weights * response @ basis)
    if weights @ left**2 <= _NOTHING**2 * (weights @ response**2):
        raise InputError(
            f"The response {y.names[0]!r} is constant, or a linear function of the instruments and the "
            "exogenous columns. Check that no instrument is a copy of it."
        )
    correlations = np.linalg.svd(basis.T * weights @ whitened(X.values, weights)[0], compute_uv=False)
    if correlations[-1] < _NOTHING:
        raise InputError(
            "Given the exogenous columns, the instruments are exactly uncorrelated with "
            f"{listed(endogenous)}, or with a combination of them. Use other instruments."
        )
