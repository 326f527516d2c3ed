"""How large a file may be once it is expanded. docs/saving.md sets these limits beside real fits."""

from dataclasses import dataclass
from typing import NamedTuple

from funreg.errors import FunregError


class Limit(NamedTuple):
    """So many for any file, and so many more for each byte that it has, up to a ceiling."""

    spare: int
    per_byte: int
    ceiling: int

    def for_size(self, n_bytes: int) -> int:
        return min(self.spare + self.per_byte * n_bytes, self.ceiling)


# For each byte of the file. `save` compresses at deflate's fastest level, which shrinks even zeros only 229 times.
EXPANDED_BYTES = Limit(spare=2**25, per_byte=256, ceiling=2**35)
MANIFEST_BYTES = Limit(spare=2**20, per_byte=256, ceiling=2**30)
MANIFEST_VALUES = Limit(spare=5 * 10**6, per_byte=16, ceiling=2 * 10**8)
# The names of a fit's coefficients repeat their term's label, and a table pads them all to the longest.
NAME_CHARACTERS = Limit(spare=10**7, per_byte=256, ceiling=2**35)
# Parsing takes several hundred bytes for each character.
EXPRESSION_CHARACTERS = Limit(spare=50_000, per_byte=4, ceiling=10**7)

# For each byte of the expanded file.
CELLS = Limit(spare=10**6, per_byte=1, ceiling=2**35)

MEMBERS = 10**6
UNFOLDED_VALUES = 10**8  # with each record counted wherever it is referred to
RANGE_ITEMS = 10**7  # in all the ranges among a formula's constants
DEPTH = 64  # of values and records within one another


class PastLimit(FunregError):
    """A file, or a result that is being saved, is larger than a file may be."""


def check_limit(what: str, amount: int, limit: int) -> None:
    if amount > limit:
        raise PastLimit(f"{amount:,} {what}, where the limit is {limit:,}")


@dataclass
class Budget:
    """A limit on a running total."""

    what: str
    limit: int
    spent: int = 0

    def spend(self, amount: int) -> None:
        self.spent += amount
        check_limit(self.what, self.spent, self.limit)
