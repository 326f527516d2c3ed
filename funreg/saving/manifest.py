"""Values to and from the manifest's JSON. Anything but None, booleans, numbers, text and lists is {tag: content}."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.errors import FunregError
from funreg.saving import classes, limits
from funreg.saving.container import Archive
from funreg.saving.limits import Budget, check_limit
from funreg.saving.schema import Checker, Record, Schema
from funreg.saving.values import TAGS


class Encoder:
    """Collects the `arrays` and funreg's own `objects` apart, each once however often it is referred to."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.objects: list[dict[str, Any]] = []
        self._seen: dict[int, tuple[Any, Any]] = {}  # the value is held so that its id is not reused

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | str) or (isinstance(value, float) and math.isfinite(value)):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ma.MaskedArray) or (isinstance(value, dict) and hasattr(value, "__missing__")):
            raise FunregError(
                f"This result holds a {type(value).__name__}, which a saved file would keep only as a plain array or "
                "dict. Compute the formula's expression as a column of the data before fitting, or use pickle."
            )
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if isinstance(value, np.ndarray) and value.dtype.kind not in "OT":
            self.arrays.append(value)
            return self._remember(value, {"array": len(self.arrays) - 1})
        if name := classes.name_of(value):
            fields = {field: self.encode(item) for field, item in classes.fields_of(name, value).items()}
            self.objects.append({"class": name, "fields": fields})
            return self._remember(value, {"object": len(self.objects) - 1})
        for name, tag in TAGS.items():
            if isinstance(value, tag.kind):
                return {name: self.encode(tag.parts(value))}
        raise FunregError(
            f"This result holds a value of type {type(value).__name__}, which a saved file cannot. Use plain numbers, "
            "text or dates for levels and row labels, or use pickle."
        )

    def _remember(self, value: Any, reference: Any) -> Any:
        self._seen[id(value)] = value, reference
        return reference


class _Extent(NamedTuple):
    """What a record would come to if every record that it refers to were written out in it."""

    values: int
    depth: int


class Decoder:
    """Reads values as plain data, within the limits. Objects become `records`, and may refer only to earlier ones."""

    def __init__(self, archive: Archive, objects: list[dict[str, Any]]) -> None:
        self.records: list[Record] = []
        self._archive = archive
        self._checker = Checker(Schema({}, {}))
        self._extents: list[_Extent] = []
        self._cells = Budget("cells in tables and labels", archive.most_cells)
        self._range_items = Budget("items in ranges", limits.RANGE_ITEMS)
        for entry in objects:
            self._add_record(entry["class"], entry["fields"])

    def _add_record(self, name: str, fields: dict[str, Any]) -> None:
        values = self.decode(list(fields.values()))
        self.records.append(Record(name, dict(zip(fields, values, strict=True))))
        self._extents.append(_Extent(self._values.spent, self._deepest))

    def decode(self, value: Any) -> Any:
        self._values = Budget("values, counting each reference in full", limits.UNFOLDED_VALUES)
        self._deepest = 0
        return self._decode(value, 0)

    def _decode(self, value: Any, depth: int) -> Any:
        if isinstance(value, list):
            self._count(len(value), depth + 1)
            return [self._decode(item, depth + 1) for item in value]
        if not isinstance(value, dict):
            return value
        if len(value) != 1:
            raise ValueError("a value must have one tag")
        ((name, content),) = value.items()
        if name == "array" and type(content) is int:
            return self._archive.array(content)
        if name == "object" and type(content) is int and 0 <= content < len(self.records):
            extent = self._extents[content]
            self._count(extent.values, depth + extent.depth)
            return self.records[content]
        if name in TAGS and isinstance(content, list):
            return self._build(name, tuple(self._decode(content, depth)))
        raise ValueError(f"a value tagged {name!r:.60} has no meaning")

    def _count(self, values: int, depth: int) -> None:
        self._values.spend(values)
        if depth > self._deepest:
            check_limit("levels of nesting", depth, limits.DEPTH)
            self._deepest = depth

    def _build(self, name: str, parts: tuple[Any, ...]) -> Any:
        tag = TAGS[name]
        self._checker.check(parts, tag.notation, f"a value tagged {name}")
        # pandas copies an array each time that it is used, and a range costs nothing until something lists it.
        if name not in ("tuple", "dict"):
            self._cells.spend(sum(part.size * _width(part) for part in parts if isinstance(part, np.ndarray)))
        value = tag.build(*parts)
        if isinstance(value, pd.RangeIndex):
            self._cells.spend(len(value))
        if isinstance(value, range):
            self._range_items.spend(len(value))
        return value


def _width(array: Array) -> int:
    """The cells that each element counts for: one for a number, and more for long text."""
    return math.ceil(array.itemsize / 8)
