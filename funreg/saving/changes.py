"""A format stated as its differences from the one before, each of which also upgrades the older records."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from funreg.saving.schema import Record, Schema
from funreg.terms import TERMS

Upgrade = Callable[[Record], None]


class Changes:
    """Each method edits `schema`, and notes what that does to a record of the older format."""

    def __init__(self, older: Schema) -> None:
        self._records = {name: dict(fields) for name, fields in older.records.items()}
        self._types = dict(older.types)
        self._upgrades: list[tuple[str, Upgrade]] = []
        self.schema = Schema(self._records, self._types)

    def add_field(self, name: str, field: str, notation: str, default: Any) -> None:
        """A new field, which is `default` in older files."""
        self.set_type(name, field, notation)
        self.upgrade(name)(lambda record: record.fields.update({field: copy.deepcopy(default)}))

    def set_type(self, name: str, field: str, notation: str) -> None:
        """A field's new type. An `upgrade` must convert or supply any older values that lack it."""
        self._records[name][field] = notation

    def rename_field(self, name: str, old: str, new: str) -> None:
        self._records[name] = _renamed(self._records[name], old, new)
        self.upgrade(name)(lambda record: setattr(record, "fields", _renamed(record.fields, old, new)))

    def drop_field(self, name: str, field: str) -> None:
        del self._records[name][field]
        self.upgrade(name)(lambda record: record.fields.pop(field, None))

    def add_record(self, name: str, fields: Mapping[str, str]) -> None:
        self._records[name] = dict(fields)

    def drop_record(self, name: str) -> None:
        """No field may hold it any longer."""
        del self._records[name]

    def rename_record(self, old: str, new: str) -> None:
        """Types that name the old record then mean the new one."""
        self._records[new] = self._records.pop(old)
        self.name_type(old, new)
        self.upgrade(old)(lambda record: setattr(record, "name", new))

    def name_type(self, name: str, notation: str) -> None:
        """Give a type a name, or a name such as `Term` a new meaning."""
        self._types[name] = notation

    def upgrade(self, name: str) -> Callable[[Upgrade], Upgrade]:
        """Decorate a function that edits an older record of this name in place. It may put new records in it."""

        def register(function: Upgrade) -> Upgrade:
            self._upgrades.append((name, function))
            return function

        return register

    def apply(self, records: list[Record]) -> None:
        """Upgrade a file's records: each change in the order stated, to all the records before the next.

        The records that a change makes are added to the list, so that later changes reach them too.
        """
        known = set(records)
        for name, function in self._upgrades:
            for record in [record for record in records if record.name == name]:
                before = dict(record.fields)
                function(record)
                changed = [item for field, item in record.fields.items() if item is not before.get(field)]
                records.extend(_new_records(changed, known))


def with_declared_terms(schema: Schema) -> Schema:
    """A format after the first, with the terms that declare their own records."""
    records = dict(schema.records)
    types = dict(schema.types)
    for name, term in TERMS.items():
        records[name] = {"label": "text", "penalties": "float[_, size]", "variables": "list[Variable]", **term.saved}
        types["Term"] += f" | {name}"
        types["Multiplied"] += f" | {name}"
    return Schema(records, types)


def _new_records(value: Any, known: set[Record]) -> Iterator[Record]:
    """The records within a value that are not among `known`, to which they are added."""
    if isinstance(value, Record) and value not in known:
        known.add(value)
        yield from _new_records(value.fields, known)
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _new_records(item, known)


def _renamed(fields: Mapping[str, Any], old: str, new: str) -> dict[str, Any]:
    return {new if field == old else field: value for field, value in fields.items()}
