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
