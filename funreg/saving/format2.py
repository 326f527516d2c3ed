"""Format 2, which this version writes, as its differences from format 1. For example:

    CHANGES.add_field("Family", "power", "number", default=1.5)
    CHANGES.rename_field("Process", "noise", "noise_variance")
    CHANGES.rename_record("Ecdf", "Quantiles")
    CHANGES.add_record("Offset", {"label": "text", "values": "float[n]"})

    @CHANGES.upgrade("Family")
    def _name_the_power(family: Record) -> None:
        family.fields["power"] = 2.0 if family.fields["name"] == "gamma" else 1.0

An older file is checked against format 1 before these changes, and against format 2 after them.
"""

from funreg.saving import format1
from funreg.saving.changes import Changes
from funreg.saving.schema import Schema

CHANGES = Changes(Schema(format1.RECORDS, format1.TYPES))

# Expressions replay all that they learn, and their operators mean what they do in R.
CHANGES.add_record("CurveSmoother", {"basis": "Basis", "m": "count", "sp": "positive", "grid": "grid[j] | None"})
CHANGES.set_type("Scope", "state", "dict[text, dict[label, data] | {'smoother': CurveSmoother}]")
CHANGES.add_field("Scope", "outside", "dict[text, text | series[cells[n]]]", default={})
CHANGES.add_field("Scope", "has_python_operators", "bool", default=True)
CHANGES.add_field("OrdinaryTerms", "booleans", "list[text]", default=[])

# New data are compared with the training data's types and values.
CHANGES.add_record("Envelope", {"grid": "float[j]", "lows": "float[j]", "highs": "float[j]"})
CHANGES.add_field("Reader", "envelopes", "dict[text, Envelope]", default={})
CHANGES.add_field("Reader", "examples", "dict[text, data]", default={})
CHANGES.rename_field("Reader", "texts", "factors")
