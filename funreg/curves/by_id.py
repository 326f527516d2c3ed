"""Noticing curves from `from_long` that have come to stand beside the wrong ids.

`table["X"] = curves` aligns on the index. If ids and row labels are both whole numbers, subjects get each other's
curves. Only the table can show whether that happened, and pandas passes it to no method of the Series. So each curve
remembers its id, and a model compares those with the table that it is given. The commonest mistake shows from the row
labels alone, and is reported as soon as pandas asks for them.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.errors import warn

HOLDS_ROW_LABELS = "funreg_id_holds_row_labels"  # among the `attrs` of a table from `to_long`
_FORMER_ROW_LABELS = re.compile(r"index|level_0|Unnamed: 0")  # the names that reset_index and read_csv give them


@dataclass(frozen=True, eq=False)
class Ids:
    """The ids that `from_long` found, and each curve's position among them, which is -1 for a row without one."""

    known: pd.Index
    codes: Array

    @classmethod
    def joined(cls, parts: Sequence["Ids | None"], lengths: Sequence[int]) -> "Ids | None":
        """Those of some columns put end to end, if all that have ids call them by the same names."""
        present = [part.known for part in parts if part]
        if not present or any(known.names != present[0].names for known in present):
            return None
        known = present[0]
        if any(other is not known for other in present):
            known = known.append(present[1:]).unique()
        codes = [np.full(n, -1) if p is None else p.codes_in(known) for p, n in zip(parts, lengths, strict=True)]
        return cls(known, np.concatenate(codes))

    def codes_in(self, known: pd.Index) -> Array:
        """Each curve's position among other ids."""
        return self.codes if known is self.known else np.append(known.get_indexer(self.known), -1)[self.codes]

    def select(self, rows: slice | Array) -> "Ids":
        return Ids(self.known, self.codes[rows])

    def take(self, rows: Array) -> "Ids":
        """Those of the given rows, where -1 stands for an empty curve."""
        return Ids(self.known, np.append(self.codes, -1)[rows])


class CurvesById(pd.Series):
    """A Series of curves whose index holds ids. What is made from it is a plain Series, unless it holds curves."""

    def reindex(self, index: Any = None, **options: Any) -> pd.Series:
        """pandas calls this with a table's row labels when the Series is assigned to the table."""
        if isinstance(index, pd.Index) and None not in self.index.names and _are_row_numbers(index, self.index):
            warn(
                f"The curves are indexed by {_key(self.index)!r}, but pandas matched these ids with the table's row "
                f"labels, so rows may get the wrong curve or none. {_remedy(self.index)}"
            )
        return super().reindex(index, **options)

    @property
    def _constructor(self) -> Any:
        return _series

    def _constructor_from_mgr(self, mgr: Any, axes: Any) -> pd.Series:
        return _series(pd.Series._constructor_from_mgr(pd.Series(dtype=float), mgr, axes), copy=False)

    def __reduce_ex__(self, protocol: Any) -> Any:
        plain = pd.Series(self).__finalize__(self)
        return pd.Series, (), plain.__getstate__()


def _series(*args: Any, **options: Any) -> pd.Series:
    series = pd.Series(*args, **options)
    return CurvesById(series) if series.dtype.name == "curves" else series


def _key(known: pd.Index) -> Any:
    return known.name if known.nlevels == 1 else list(known.names)


def _remedy(known: pd.Index) -> str:
    return f"Write table.join(curves, on={_key(known)!r}), naming the table's ids in on=."


def _are_row_numbers(labels: pd.Index, known: pd.Index) -> bool:
    """Whether some labels count rows from zero, whereas the ids lack a zero and include others than the labels."""
    if labels.name is not None or labels.inferred_type != "integer" or 0 not in labels:
        return False
    ids = set(known.tolist())
    return 0 not in ids and not ids.issubset(labels.tolist())


def check_ids(table: pd.DataFrame, names: Iterable[Any]) -> None:
    """Warn of the named columns whose curves came from `from_long` and stand in the rows of other ids."""
    for name in names:
        ids = _ids_of(table[name])
        if ids and (problem := _mismatch(ids, table)):
            warn(
                f"The curves {name} were built for the ids {_key(ids.known)!r}, but {problem}. pandas attaches a "
                f"Series by the table's row labels, and an array by position. {_remedy(ids.known)}"
            )


def check_series_ids(curves: Any, name: str) -> None:
    """Likewise for a lone column that is matched with other values by its rows. Only its index can show a mistake."""
    if _ids_of(curves):
        check_ids(curves.to_frame(name), [name])


def _ids_of(column: Any) -> Ids | None:
    is_curves = isinstance(column, pd.Series) and column.dtype.name == "curves"
    return column.array.ids if is_curves else None


def _mismatch(ids: Ids, table: pd.DataFrame) -> str | None:
    """What shows that curves do not belong to the rows of a table, if anything does.

    They belong there if any column or named index holds their ids, since a table may be joined on a column of any name.
    """
    is_placed = ids.codes >= 0
    if len(np.unique(ids.codes[is_placed])) == 1 and is_placed.sum() > 1:  # one curve was copied to many rows
        return None
    are_labels = table.index.nlevels == 1 and np.array_equal(
        _codes(table.index, ids.known)[is_placed], ids.codes[is_placed]
    )
    # Row numbers that `to_long` wrote as "id" need not agree with a column of that name, even after a trip to a file.
    are_from_labels = ids.known.name == "id" and are_labels and 0 in ids.known
    problem = None
    for name, values, is_namesake in _possible_ids(table, ids.known):
        codes = _codes(values, ids.known)
        is_known = codes >= 0
        is_compared = is_placed & ~np.asarray(pd.isna(values.to_flat_index())) if is_placed.any() else is_known
        n_wrong = int(np.count_nonzero((codes != ids.codes) & is_compared))
        if not n_wrong and is_known.any() and (is_namesake or (is_compared == is_placed).all()):
            return None
        share = len(np.unique(codes[is_known])) / max(len(ids.known), 1)  # of the ids, that the column holds
        if is_namesake:
            is_evidence = share == 1 if are_from_labels else is_known.any()
        else:
            is_evidence = (are_labels or not is_placed.any()) and _resembles_ids(values, is_known, share)
        if n_wrong and is_evidence and problem is None:
            problem = f"{n_wrong:,} of the table's {len(table):,} rows do not hold the curve of their own {name!r}"
    if problem is None and are_labels and _are_row_numbers(table.index[_has_values(table)], ids.known):
        return "those were matched with row numbers, so rows may hold the wrong curve or none"
    return problem


def _possible_ids(table: pd.DataFrame, known: pd.Index) -> Iterator[tuple[Any, pd.Index, bool]]:
    """The name and values of each column or index level that could hold the ids, and whether it has their name."""
    levels = [(name, table.index.get_level_values(j)) for j, name in enumerate(table.index.names) if name is not None]
    columns = [*levels, *((name, column) for name, column in table.items() if column.dtype.name != "curves")]
    if known.nlevels > 1:
        by_name = dict(columns)
        if all(name in by_name for name in known.names):
            yield list(known.names), pd.MultiIndex.from_arrays([by_name[name] for name in known.names]), True
        return
    for name, values in sorted(columns, key=lambda column: column[0] != known.name):
        if name == known.name or not (_FORMER_ROW_LABELS.fullmatch(str(name)) or _has_fractions(values, known)):
            yield name, pd.Index(values, tupleize_cols=False), name == known.name


def _has_fractions(values: Any, known: pd.Index) -> bool:
    """Whether a column holds measurements, which spares a wide table the search for ids among them."""
    if values.dtype.kind != "f" or known.dtype.kind == "f":
        return False
    return bool((pd.Series(values[:10]).dropna().astype(float) % 1 != 0).any())


def _codes(values: pd.Index, known: pd.Index) -> Array:
    """The position of each value among the known ids, or -1."""
    if values.nlevels != known.nlevels:
        return np.full(len(values), -1)
    try:
        return known.get_indexer(values)
    except (TypeError, ValueError):  # such as cells that are lists
        return np.full(len(values), -1)


def _resembles_ids(values: pd.Index, is_known: Array, share: float) -> bool:
    """Whether a column holds just the ids; or, without repeats, all of them, or most of them and nothing else."""
    if share == 1:
        return bool(is_known.all() or values.dropna().is_unique)
    return bool(share > 0.5 and is_known.all() and values.is_unique)


def _has_values(table: pd.DataFrame) -> Array:
    """The rows that are not just the padding of an outer join."""
    seen = [column.notna().to_numpy() for _, column in table.items() if column.dtype.name != "curves"]
    return np.any(seen, axis=0) if seen else np.ones(len(table), dtype=bool)
