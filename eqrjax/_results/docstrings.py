"""The entries that the docstrings of results share."""

from eqrjax._docstrings import PARAMETERS, filler

documented = filler(
    {
        "level": """
        level : float
            The confidence of the intervals, such as 0.95.
        """,
        "kind": """
        kind : str, optional
            How uncertainty is measured: one of the result's ``kinds``, and by default the first.
        """,
        "test_kind": """
        kind : str, optional
            How uncertainty is measured: one of the result's ``kinds``. For several restrictions, or several
            levels, the default is the robust kind in its score form, which keeps its size in a small sample
            and uses no structure or prior. Name another kind for the Wald test on its covariance; a
            bootstrap, or the ``se`` given to `eqrjax.qr`, counts as naming one.
        """,
        "uniform": """
        uniform : bool
            Whether to widen a coefficient's intervals so that they hold at all the fitted levels at once.
        """,
        "X": """
        X : frame or array, optional
            New rows; by default the fitted ones. A frame's columns are matched by name, and go through the
            fit's formula. An array's are matched by position.
        """,
        "missing": """
        missing : {"raise", "drop"}, optional
            Whether a new row with a missing value is an error, or gets NaN. By default the fit's own rule.
        """,
        "noncrossing": """
        noncrossing : bool
            Whether to sort each row's quantiles into the order of their levels (Chernozhukov,
            Fernández-Val and Galichon, 2010).
        """,
        "plotted_terms": """
        terms : str, int or a list of them, optional
            The coefficients to draw; by default all. A factor's or a spline's name stands for all its own.
        """,
        "plot_extras": """
        labels : dict, optional
            A title for the panels of any of the terms.
        least_squares : bool
            Whether to draw each coefficient of least squares as a horizontal line, with its interval.
        """,
        "compared_terms": """
        terms : str, list of str, or matrix, optional
            The slopes to compare; by default all. A factor's or a spline's name stands for all its own. Each
            row of a matrix with p columns is a combination of slopes to compare.
        """,
        "resampling": """
        replicates : int
            How many times to resample.
        method : {"paired", "multiplier"}
            Draw rows with replacement, or give each a standard exponential weight. The multiplier never
            drops a row, so it suits rare categories and few rows.
        """,
        "dependence": """
        cluster : str or (n,) array, or a pair of them, optional
            A label for each row, or the name of the column that holds them. Rows may depend on each other if
            they share a label or, with a pair, either label. With neither this nor ``block``, the fit's own
            ``cluster`` or ``lags`` hold.
        block : int, optional
            For rows in time order: the length of the runs of rows that are kept together. It should be
            several times the lag at which their dependence fades.
        """,
        "seed": """
        seed : int or JAX key
            The source of the random numbers. The same seed gives the same result.
        """,
        "one_tau": """
        tau : float, optional
            One of the fitted levels. It may be left out if there is only one.
        """,
        "x": """
        x : number, array or frame, optional
            The values of the predictors, or of the formula's variables, at which to slice. Leave it out if
            the fit has none.
        """,
        "figure": """
        Returns
        -------
        matplotlib.figure.Figure
            Call its ``show()``, or its ``savefig(path)``. A notebook shows it by itself.
        """,
        "selection": """
        For an average, ``weight`` is each candidate's share, and ``chosen`` marks the heaviest. ``distance``
        says how far a candidate's slopes are from the full model's: about ``df`` if its size is enough.
        Where envelopes were tried in both units, ``standardized`` says in which.

        For ``rule="consistent"``, ``p_value`` tests that a size is enough, and the first above
        ``significance`` is chosen. ``plausible`` marks the sizes from the choice at a tenth of that
        significance to the choice at ten times it.
        """,
        "efficiency": """
        `efficiency_kinds` names the two kinds. After ``"auto"`` both are robust and the ratio is near one:
        the estimates may be far better, but an interval cannot show that without assuming the envelope. With
        a given ``dim`` it is the gain if that dimension is right, and is infinite at dimension 0.
        """,
        "basis": """
        The rows of kept predictors are zero. Levels may differ in ``dim``, so several come as a tuple.
        For an average it is the heaviest candidate's, and ``coef`` need not lie in it.
        """,
        "instrumented": PARAMETERS["instrumented"],
        "treated": PARAMETERS["treated"],
        "engel": """
        Examples
        --------
        >>> import eqrjax as eq
        >>> fit = eq.qr("foodexp ~ income", eq.datasets.engel(), tau=[0.1, 0.5, 0.9])
        """,
        "curved": """
        Examples
        --------
        >>> import numpy as np
        >>> import eqrjax as eq
        >>> rng = np.random.default_rng(0)
        >>> X = rng.uniform(-2, 2, size=(200, 2))
        >>> y = X[:, 0] ** 2 + X[:, 1] + rng.normal(size=200) / 3
        >>> fit = eq.auto_qr(X, y, curves=True)
        """,
        "boys": """
        Examples
        --------
        >>> import eqrjax as eq
        >>> fit = eq.additive_qr("bmi ~ s(age)", eq.datasets.boys(), tau=[0.1, 0.5, 0.9])
        """,
        "wages": """
        Examples
        --------
        >>> import eqrjax as eq
        >>> fit = eq.panel_qr("log_wage ~ union + married | person + year", eq.datasets.wages())
        """,
        "barro": """
        Examples
        --------
        >>> import eqrjax as eq
        >>> barro = eq.datasets.barro()
        """,
    }
)
