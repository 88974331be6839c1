"""What the two envelope results share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from eqrjax._errors import InputError
from eqrjax._results.base import RegressionResult, read_only
from eqrjax.core._numerics.subspace import split_columns

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selected(RegressionResult):
    """A result whose size may have been chosen from the data."""

    _selection: dict[str, np.ndarray] | None

    @property
    def selection(self) -> "pd.DataFrame | None":
        """The table behind ``"auto"``, with a row for each candidate that was tried; otherwise None."""
        import pandas as pd

        return None if self._selection is None else pd.DataFrame(self._selection)

    @property
    def _how_chosen(self) -> str:
        return "" if self._selection is None else " (chosen)"

    def plot_selection(self) -> "Figure":
        """Plot each candidate's distance from the best one, and mark the choice."""
        from eqrjax._results import plots

        table = self.selection
        if table is None:
            raise InputError(
                'Nothing was selected. Fit with dim="auto" or rank="auto" to see the candidates.'
            )
        if "bic" in table:
            table = table.assign(bic_diff=table["bic"] - table["bic"].min(), se_diff=0.0)
        score = next(name for name in ("elpd", "loss", "bic") if name in table)
        return plots.selection(
            table, "dim" if "dim" in table else "rank", f"{score}_diff", f"{score} less the best"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Enveloped(Selected):
    _dims: np.ndarray
    _keep: tuple[int, ...]

    @property
    def _enveloped(self) -> int:
        return len(self.names) - len(self._keep)

    def _working_basis(self, k: int) -> np.ndarray:
        """Return the envelope of one level, among the enveloped predictors in working units."""
        raise NotImplementedError

    @property
    def dim(self) -> Any:
        """The dimension of each level's envelope: (K,)."""
        return self._shaped(self._dims)

    @property
    def basis(self) -> Any:
        """For each level, an orthonormal (p, dim) basis of the space of slopes, in the caller's units.

        The rows of kept predictors are zero. Levels may differ in ``dim``, so several come as a tuple.
        """
        _, inside = split_columns(len(self.names), self._keep)
        bases = []
        for k, dim in enumerate(self._dims):
            basis = np.zeros((len(self.names), dim))
            basis[inside] = np.linalg.qr(self._working_basis(k) / self._units.x_scale[inside, None]).Q
            bases.append(read_only(basis * np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(dim)])))
        return bases[0] if self._single else tuple(bases)

    @property
    def efficiency(self) -> Any:
        """Plain quantile regression's standard errors over this fit's: (K, p). Infinite where dim is 0."""
        plain = self._plain()
        assert plain is not None
        with np.errstate(divide="ignore"):
            return self._shaped(plain._errors(None)[:, 1:] / self._errors(None)[:, 1:])

    def _heading(self) -> list[str]:
        dims = ", ".join(map(str, self._dims[:1] if len(set(self._dims)) == 1 else self._dims))
        kept = f"; kept outside: {', '.join(self.names[j] for j in self._keep)}" if self._keep else ""
        return [
            *super()._heading(),
            f"Envelope dimension {dims} of {self._enveloped}{self._how_chosen}{kept}",
        ]
