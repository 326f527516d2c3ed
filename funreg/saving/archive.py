"""The container: a zip archive of `manifest.json` and `.npy` arrays, written atomically."""

import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.errors import FunregError

FORMAT = 1


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result. The file appears whole or not at all."""
    from funreg import __version__
    from funreg.saving.values import Encoder

    encoder, path = Encoder(), Path(path).expanduser().resolve()
    root = encoder.encode(result)
    manifest = {"format": "funreg", "version": FORMAT, "written_by": __version__, "result": root}
    manifest["objects"] = encoder.objects
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("manifest.json", json.dumps(manifest, allow_nan=False))
                for number, array in enumerate(encoder.arrays):
                    with archive.open(f"arrays/{number}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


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
    from funreg.saving.values import Decoder

    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read("manifest.json"))
                if manifest["format"] != "funreg":
                    raise ValueError("another program wrote it")
                if manifest["version"] <= FORMAT:
                    return Decoder(manifest["objects"], lambda number: _read(archive, number)).decode(
                        manifest["result"]
                    )
        except Exception as error:  # zipfile, zlib, json and the decoder each have their own
            reason = str(error) if isinstance(error, FunregError) else f"{type(error).__name__}: {error}"
            raise FunregError(f"{path} is damaged, or is not a saved funreg result ({reason}).") from error
    raise FunregError(
        f"{path} has format {manifest['version']}, from funreg {manifest.get('written_by')}, but this version reads "
        f"formats up to {FORMAT}. Upgrade funreg."
    )


def _read(archive: zipfile.ZipFile, number: int) -> Array:
    with archive.open(f"arrays/{number:d}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reading to the end also checks the CRC
            raise ValueError("an array is longer than it says")
    return array
