"""Saving and loading: from today's objects to records to a file, and back through the checks of each format."""

import os
from pathlib import Path
from typing import IO, Any

from funreg._quiet import quiet
from funreg._version import __version__
from funreg.errors import FunregError
from funreg.saving import classes, format1, format2, format3, limits
from funreg.saving.changes import with_declared_terms
from funreg.saving.container import Archive, write_archive
from funreg.saving.limits import PastLimit, check_limit
from funreg.saving.manifest import Decoder, Encoder
from funreg.saving.replacing import replacing
from funreg.saving.schema import Checker, Record, Schema

FORMAT = 3
_CHANGES = [format2.CHANGES, format3.CHANGES]  # from each format to the next


class _NewerFormat(FunregError):
    """A file from a later version of funreg."""


@quiet
def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result. The file appears whole or not at all, and only after it has been read back."""
    path = Path(os.path.realpath(Path(path).expanduser()))
    encoder = Encoder()
    root = encoder.encode(result)
    manifest = {"format": "funreg", "version": FORMAT, "written_by": __version__, "result": root}
    manifest["objects"] = encoder.objects
    try:
        with replacing(path) as file:
            write_archive(file, manifest, encoder.arrays)
            _read_back(file)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None


def _read_back(file: IO[bytes]) -> None:
    try:
        _read(file)
    except OSError:
        raise
    except Exception as error:
        raise FunregError(
            f"This result was not saved, because its file would not open ({_reason(error)}). Use pickle."
        ) from error


@quiet
def load(path: str | os.PathLike[str]) -> Any:
    """Open a result that `save` wrote. Nothing in the file is run.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    The result, which predicts, summarises and plots as before. It has no training data, so it cannot be refitted.

    Examples
    --------
    >>> import tempfile
    >>> import funreg as fr
    >>> fit = fr.gam("y ~ lf(X)", fr.datasets.simulate_fgam(50, seed=1)).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/fit.funreg")
    ...     fr.load(f"{folder}/fit.funreg").formula
    'y ~ lf(X)'
    """
    with open(Path(path).expanduser(), "rb") as file:
        try:
            return _read(file)
        except _NewerFormat as error:
            raise FunregError(f"{path} has {error}. Upgrade funreg.") from None
        except PastLimit as error:
            raise FunregError(f"{path} is damaged, or is too large for a saved result: it has {error}.") from None
        except Exception as error:  # zipfile, zlib, json, NumPy and pandas each have their own
            raise FunregError(f"{path} is damaged, or is not a saved funreg result ({_reason(error)}).") from error


def _read(file: IO[bytes]) -> Any:
    archive = Archive(file)
    manifest = archive.manifest()
    version = _version(manifest)
    decoder = Decoder(archive, manifest["objects"])
    saved = decoder.decode(manifest["result"])
    checker = Checker(schema_of(version))
    for record in decoder.records:
        checker.check_record(record)
    checker.check(saved, "Saved", "its content")
    _check_expression_lengths(decoder.records, archive.file_bytes)
    for older in range(version, FORMAT):
        _CHANGES[older - 1].apply(decoder.records)
        Checker(schema_of(older + 1)).check(saved, "Saved", "its content")
    return classes.rebuild(saved, archive.file_bytes)


def _check_expression_lengths(records: list[Record], file_bytes: int) -> None:
    expressions = {record.fields["expression"] for record in records if record.name == "Variable"}
    limit = limits.EXPRESSION_CHARACTERS.for_size(file_bytes)
    check_limit("characters in the formula's expressions", sum(map(len, expressions)), limit)


def schema_of(version: int) -> Schema:
    return Schema(format1.RECORDS, format1.TYPES) if version == 1 else with_declared_terms(_CHANGES[version - 2].schema)


def _version(manifest: Any) -> int:
    if manifest["format"] != "funreg":
        raise ValueError("another program wrote it")
    version = manifest["version"]
    if type(version) is not int or version < 1:
        raise ValueError("it has no version")
    if version > FORMAT:
        writer = f"funreg {manifest.get('written_by')!s:.40}"
        raise _NewerFormat(f"format {version}, from {writer}, but this version reads formats up to {FORMAT}")
    return version


def _reason(error: Exception) -> str:
    is_ours = isinstance(error, FunregError) or type(error) is ValueError
    return f"{error!s:.500}" if is_ours else f"{type(error).__name__}: {error!s:.500}"
