"""Which rows and which response each of many fits has, and what it is called."""

import contextlib
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError
from eqrjax._input import options
from eqrjax._results.saved import saved_as

if TYPE_CHECKING:
    import pandas as pd

_TIMES = "datetime", "timedelta", "period"
_INTERVAL = r"^[(\[]([-+.\w]+), ([-+.\w]+)[)\]]$"


def _as_intervals(labels: "pd.Index", dtype: str) -> "pd.Index":
    """Read back labels such as "(0.0, 1.5]". Intervals whose ends are not numbers stay as text."""
    import pandas as pd

    ends = labels.str.extract(_INTERVAL)
    if ends.isna().any(axis=None):
        return labels
    kind = pd.api.types.pandas_dtype(dtype)
    left, right = (ends[side].astype(kind.subtype) for side in (0, 1))
    return pd.IntervalIndex.from_arrays(left, right, closed=kind.closed, name=labels.name)


@saved_as("many_key", codes="members")
class Key(NamedTuple):
    """One column of the members' labels. Labels that are not numbers are held as text, to be saved."""

    name: str
    codes: np.ndarray
    labels: np.ndarray
    dtype: str

    @classmethod
    def of(cls, name: str, codes: np.ndarray, labels: Any) -> "Key":
        import pandas as pd

        labels = pd.Index(list(labels), tupleize_cols=False)
        is_plain = isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biuf"
        dtype = "date" if labels.inferred_type == "date" else str(labels.dtype)
        return cls(name, codes, labels.to_numpy() if is_plain else np.array([*map(str, labels)]), dtype)

    def column(self) -> "pd.Index":
        import pandas as pd

        labels = pd.Index(self.labels, name=self.name)
        if self.dtype == "date":
            labels = pd.Index(pd.to_datetime(labels).date, name=self.name)
        elif self.dtype.startswith(_TIMES):
            # A time zone may have a name that pandas cannot read back. Its dates then stay as text.
            with contextlib.suppress(TypeError, ValueError):
                labels = labels.astype(self.dtype)
        elif self.dtype.startswith("interval"):
            labels = _as_intervals(labels, self.dtype)
        return labels[self.codes]


@saved_as("many_members", order="n", first="members", last="members", response="members")
class Members(NamedTuple):
    """A member has the rows ``order[first:last]``, less those in which its response is missing."""

    order: np.ndarray
    first: np.ndarray
    last: np.ndarray
    response: np.ndarray
    keys: tuple[Key, ...]

    def rows(self, member: int) -> np.ndarray:
        return self.order[self.first[member] : self.last[member]]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Add up (n, responses) values over each member's rows."""
        if len(self.first) == values.shape[1] and (self.last - self.first == len(values)).all():
            return values.sum(axis=0)
        running = np.pad(np.cumsum(values[self.order], axis=0), ((1, 0), (0, 0)))
        return running[self.last, self.response] - running[self.first, self.response]


class Windows(NamedTuple):
    length: int
    step: int
    expanding: bool

    @classmethod
    def checked(cls, window: Any, step: Any, expanding: Any) -> "Windows | None":
        step, expanding = options.whole(step, "step", 1), options.flag(expanding, "expanding")
        if window is not None:
            return cls(options.whole(window, "window", 2), step, expanding)
        if step != 1 or expanding:
            raise InputError("step and expanding go with window, the number of rows in the first window.")
        return None


def _groups(by: dict[str, Any], n: int) -> tuple[np.ndarray, list[Key]]:
    """Return each row's group, in the order of their labels or −1 if it lacks one, and the groups' keys."""
    import pandas as pd

    if not by:
        return np.zeros(n, int), []
    codes, labels = zip(*(pd.factorize(values, sort=True) for values in by.values()), strict=True)
    table, group = np.column_stack(codes), np.full(n, -1)
    labelled = (table >= 0).all(axis=1)
    flat = np.ravel_multi_index(tuple(table[labelled].T), [*map(len, labels)])
    distinct, group[labelled] = np.unique(flat, return_inverse=True)
    return group, [*map(Key.of, by, np.unravel_index(distinct, [*map(len, labels)]), labels)]


def members_of(
    by: dict[str, Any], windows: Windows | None, responses: tuple[str, ...], complete: np.ndarray, index: Any
) -> Members:
    """Cross the responses with the groups and their windows. A window counts the rows that were dropped."""
    group, keys = _groups(by, len(complete))
    order = np.argsort(group, kind="stable")
    edges = np.searchsorted(group[order], np.arange(group.max() + 2))
    first, last, of_group = edges[:-1], edges[1:], np.arange(len(edges) - 1)
    if windows is not None:
        if windows.length > (last - first).max():
            raise InputError(
                f"window is {windows.length} rows, but there are at most {(last - first).max()}"
                f"{' in a group' * bool(by)}. Use a shorter one."
            )
        # A group that is too short has one member with no rows, which is then marked.
        ends = [
            np.arange(min(a + windows.length, b), b + 1, windows.step)
            for a, b in zip(first, last, strict=True)
        ]
        of_group, last = np.repeat(of_group, [*map(len, ends)]), np.concatenate(ends)
        begun = first[of_group]
        first = np.where(
            last - begun < windows.length, last, begun if windows.expanding else last - windows.length
        )
        keys = [key._replace(codes=key.codes[of_group]) for key in keys]
        final = order[last - 1]
        # Of a panel's index, the last level holds the time.
        labels = final if index is None else index.get_level_values(-1)[final]
        keys.append(Key.of("window", np.arange(len(last)), labels))

    count, each = len(responses), len(first)
    response = np.repeat(np.arange(count), each)
    keys = [key._replace(codes=np.tile(key.codes, count)) for key in keys]
    if count > 1 or not keys:
        keys.insert(0, Key.of("response", response, responses))
    kept_before = np.append(0, np.cumsum(complete[order]))
    place = np.cumsum(complete) - 1
    bounds = (np.tile(kept_before[bound], count) for bound in (first, last))
    return Members(place[order[complete[order]]], next(bounds), next(bounds), response, tuple(keys))
