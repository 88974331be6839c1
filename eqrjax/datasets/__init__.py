"""Ten public data sets, as pandas frames. They come with the package, so nothing is downloaded.

Each frame's ``attrs["citation"]`` says whom to cite. ``SOURCES.md``, which is installed in this module's
folder, gives their origins and licences.
"""

from __future__ import annotations

from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["barro", "boys", "engel", "meats", "mroz", "nsw", "savings", "star", "uis", "wages"]


def _read(name: str, citation: str) -> pd.DataFrame:
    import pandas as pd

    with (resources.files(__name__) / f"{name}.csv").open(encoding="utf-8") as stream:
        frame = pd.read_csv(stream)
    frame.attrs["citation"] = citation
    return frame


def engel() -> pd.DataFrame:
    """Return the yearly ``income`` and food spending, ``foodexp``, of 235 Belgian households, in francs.

    Collected by Ernst Engel; as used by Koenker and Bassett (1982), Econometrica 50, 43–61.

    Returns
    -------
    pandas.DataFrame
        A row for each household.

    Examples
    --------
    >>> import eqrjax as eq
    >>> list(eq.datasets.engel().columns)
    ['income', 'foodexp']
    """
    return _read("engel", "Koenker, R. and Bassett, G. (1982), Econometrica 50, 43-61.")


def barro() -> pd.DataFrame:
    """Return 161 ten-year growth rates of national GDP per head, ``y.net``, with 13 predictors.

    The predictors are initial GDP (``lgdp2``); male and female secondary (``mse2``, ``fse2``) and higher
    (``mhe2``, ``fhe2``) education; life expectancy (``lexp2``); human capital (``lintr2``); the shares of GDP
    in education, investment and public consumption (``gedy2``, ``Iy2``, ``gcony2``); the black-market
    premium (``lblakp2``); political instability (``pol2``); and growth in the terms of trade (``ttrad2``).
    A country can appear once for each of two decades.

    Compiled by Barro and Lee; as used by Koenker and Machado (1999), JASA 94, 1296–1310.

    Returns
    -------
    pandas.DataFrame
        A row for each country and decade.

    Examples
    --------
    >>> import eqrjax as eq
    >>> eq.datasets.barro().shape
    (161, 14)
    """
    return _read(
        "barro", "Barro and Lee's data, in Koenker, R. and Machado, J. A. F. (1999), JASA 94, 1296-1310."
    )


def boys() -> pd.DataFrame:
    """Return the body mass index, ``bmi``, of 7,294 Dutch boys whose ``age`` is from birth to 21 years.

    From the Fourth Dutch Growth Study; Fredriks et al. (2000), Archives of Disease in Childhood 82, 107–112.

    Returns
    -------
    pandas.DataFrame
        A row for each boy.

    Examples
    --------
    >>> import eqrjax as eq
    >>> eq.datasets.boys().shape
    (7294, 2)
    """
    return _read(
        "boys",
        "Fredriks, A. M., van Buuren, S., Wit, J. M. and Verloove-Vanhorick, S. P. (2000), Archives of "
        "Disease in Childhood 82, 107-112.",
    )


def meats() -> pd.DataFrame:
    """Return the ``fat`` content, in percent, of 193 samples of chopped meat, with their spectra.

    ``band1`` to ``band100`` are absorbances from 850 to 1,050 nm, recorded on a Tecator Infratec Food and
    Feed Analyzer. Tecator asks that a publication name the instrument and the company. ``SOURCES.md``, in
    this module's folder, has its permission note.

    Returns
    -------
    pandas.DataFrame
        A row for each sample.

    Examples
    --------
    >>> import eqrjax as eq
    >>> eq.datasets.meats().filter(like="band").shape
    (193, 100)
    """
    return _read("meats", "Recorded on a Tecator Infratec Food and Feed Analyzer, by Tecator AB, Sweden.")


def mroz() -> pd.DataFrame:
    """Return the ``hours`` that 753 married women worked in 1975, of which 325 are zero.

    The predictors are ``age``, ``education`` and ``experience`` in years; other family income in thousands
    of dollars (``nwincome``); children under six and older (``youngkids``, ``oldkids``); and ``city``.

    From the Panel Study of Income Dynamics; Mroz (1987), Econometrica 55, 765–799.

    Returns
    -------
    pandas.DataFrame
        A row for each woman.

    Examples
    --------
    >>> import eqrjax as eq
    >>> print((eq.datasets.mroz()["hours"] == 0).sum())  # censored at zero
    325
    """
    return _read("mroz", "Mroz, T. A. (1987), Econometrica 55, 765-799.")


def nsw() -> pd.DataFrame:
    """Return the earnings in 1978, ``earnings78``, of 445 men of whom 185 were ``trained``, at random.

    The rest were measured before the training: ``age``, years of ``schooling``, ``black``, ``hispanic``,
    ``married``, ``no_degree``, ``earnings74`` and ``earnings75``. Earnings are in dollars, and often zero.

    From the National Supported Work experiment; LaLonde (1986), American Economic Review 76, 604–620, in the
    sample of Dehejia and Wahba (1999), JASA 94, 1053–1062.

    Returns
    -------
    pandas.DataFrame
        A row for each man.

    Examples
    --------
    >>> import eqrjax as eq
    >>> print(eq.datasets.nsw()["trained"].sum())
    185
    """
    return _read("nsw", "Dehejia, R. and Wahba, S. (1999), JASA 94, 1053-1062.")


def savings() -> pd.DataFrame:
    """Return the net financial ``assets`` of 9,275 American households in 1991, in thousands of dollars.

    A household is ``eligible`` if an employer offers it a 401(k) savings plan, and ``participates`` if it
    has one. The rest are its yearly ``income``, in thousands of dollars, ``age``, ``married`` and
    ``family_size``.

    From the Survey of Income and Program Participation; Abadie (2003), Journal of Econometrics 113, 231–263.

    Returns
    -------
    pandas.DataFrame
        A row for each household.

    Examples
    --------
    >>> import eqrjax as eq
    >>> print(eq.datasets.savings().groupby("eligible")["participates"].mean().round(2).tolist())
    [0.0, 0.7]
    """
    return _read("savings", "Abadie, A. (2003), Journal of Econometrics 113, 231-263.")


def star() -> pd.DataFrame:
    """Return the first-grade ``math`` and ``read`` scores of 4,247 pupils, with many ties.

    ``class_size`` is small or regular, and ``experience`` is the teacher's, in years.

    From Tennessee's Project STAR (1985–89), by way of Stock and Watson (2007), Introduction to Econometrics.

    Returns
    -------
    pandas.DataFrame
        A row for each pupil.

    Examples
    --------
    >>> import eqrjax as eq
    >>> sorted(set(eq.datasets.star()["class_size"]))
    ['regular', 'small']
    """
    return _read(
        "star",
        "Tennessee Project STAR, in Stock, J. H. and Watson, M. W. (2007), Introduction to Econometrics.",
    )


def uis() -> pd.DataFrame:
    """Return the ``time``, in days, until 575 people in drug treatment relapsed or the study ended.

    ``relapsed`` is 1 for a return to drugs or a loss to follow-up, and 0 for the 111 censored times. ``long``
    marks those randomised to the longer programme, and ``compliance`` is their stay as a share of its length.
    The rest are ``age``, the second site (``site_b``), recent injection (``injected``), and the number of
    earlier ``treatments``.

    From the UMARU Impact Study, by way of Hosmer and Lemeshow (1998), Applied Survival Analysis.

    Returns
    -------
    pandas.DataFrame
        A row for each person.

    Examples
    --------
    >>> import eqrjax as eq
    >>> print((eq.datasets.uis()["relapsed"] == 0).sum())
    111
    """
    return _read("uis", "Hosmer, D. W. and Lemeshow, S. (1998), Applied Survival Analysis, Table 1.3.")


def wages() -> pd.DataFrame:
    """Return the log hourly wages, ``log_wage``, of 545 young men in each ``year`` from 1980 to 1987.

    ``person`` labels the man. ``union`` says whether collective bargaining set his wage, and ``married``
    whether he was. ``experience`` and ``schooling`` are in years.

    From the National Longitudinal Survey of Youth; Vella and Verbeek (1998), Journal of Applied Econometrics
    13, 163–183.

    Returns
    -------
    pandas.DataFrame
        A row for each man and year.

    Examples
    --------
    >>> import eqrjax as eq
    >>> print(eq.datasets.wages().groupby("person").size().unique())
    [8]
    """
    return _read("wages", "Vella, F. and Verbeek, M. (1998), Journal of Applied Econometrics 13, 163-183.")
