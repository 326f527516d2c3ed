"""Damaged files end in a result that works, or in a FunregError.

python -m tests.saving.test_fuzz 600 tries that many mutants of each kind of file, and counts the outcomes.
"""

import faulthandler
import random
import sys
import tempfile
import tracemalloc
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest

import funreg as fr
from tests.saving.editing import FORMAT_1, Parts
from tests.saving.mutations import write_mutant
from tests.saving.samples import KINDS, readings, samples_of

MUTANTS = 24
MOST_BYTES = 100e6
WATCHDOG_SECONDS = 300
ORIGINALS = {kind: FORMAT_1 / f"{kind}.funreg" for kind in KINDS}
ORIGINALS |= {kind: samples_of(2) / f"{kind}.funreg" for kind in ("cox", "ordinal", "mixed_classes", "mixed_curves")}
NEW = fr.load(FORMAT_1 / "new.data")


def use(result):
    repr(result)
    with suppress(fr.FunregError):
        str(result.summary() if hasattr(result, "summary") else result)
    with suppress(fr.FunregError):
        readings(result, NEW)


def outcome(kind, seed, folder):
    """What becomes of one mutant: "refused" or "loaded". Odd seeds start from the current format."""
    current = folder / f"{kind}.funreg"
    if not current.exists():
        fr.load(ORIGINALS[kind]).save(current)
    parts = Parts(current if seed % 2 else ORIGINALS[kind])
    damage = write_mutant(parts, random.Random(f"{kind} {seed}"), path := folder / "mutant.funreg")
    faulthandler.dump_traceback_later(WATCHDOG_SECONDS, exit=True, file=sys.__stderr__)
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore"):  # altered numbers may overflow
            try:
                result = fr.load(path)
            except fr.FunregError:
                return "refused"
            use(result)
            return "loaded"
    except Exception as error:
        error.add_note(f"Mutant {seed} of {kind}: {damage}")
        raise
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        faulthandler.cancel_dump_traceback_later()
        assert peak < MOST_BYTES, f"Mutant {seed} of {kind}: {damage}"


@pytest.mark.filterwarnings("ignore::funreg.FunregWarning")
@pytest.mark.parametrize("kind", ORIGINALS)
def test_a_mutant_works_or_is_refused(kind, tmp_path):
    use(fr.load(ORIGINALS[kind]))  # so that imports do not count as memory
    outcomes = Counter(outcome(kind, seed, tmp_path) for seed in range(MUTANTS))
    assert set(outcomes) == {"refused", "loaded"}


if __name__ == "__main__":
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for kind in ORIGINALS:
            use(fr.load(ORIGINALS[kind]))
            for seed in range(int(sys.argv[1])):
                try:
                    outcomes[outcome(kind, seed, Path(folder))] += 1
                except Exception as error:
                    outcomes["failed"] += 1
                    print(f"Mutant {seed} of {kind}: {error!r:.200}", flush=True)
    print(dict(outcomes))
