"""The zip archive of `manifest.json` and `.npy` arrays. Every size is checked before anything is expanded."""

import json
import math
import os
import sys
import zipfile
from typing import IO, Any

import numpy as np

from funreg._typing import Array
from funreg.saving import limits
from funreg.saving.limits import PastLimit, check_limit


def write_archive(file: IO[bytes], manifest: dict[str, Any], arrays: list[Array]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("manifest.json", json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


class Archive:
    """An archive that is being read. The caller closes the file."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file_bytes = file.seek(0, os.SEEK_END)
        self._zip = zipfile.ZipFile(file)
        self._arrays: dict[int, Array] = {}
        members = self._zip.infolist()
        check_limit("members", len(members), limits.MEMBERS)
        if len({member.filename for member in members}) < len(members):
            raise ValueError("two members have one name")
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
            raise ValueError("a member is compressed by another method than deflate")
        expanded_bytes = sum(member.file_size for member in members)
        check_limit("bytes when expanded", expanded_bytes, limits.EXPANDED_BYTES.for_size(self.file_bytes))
        self.most_cells = limits.CELLS.for_size(expanded_bytes)

    def manifest(self) -> Any:
        size = self._zip.getinfo("manifest.json").file_size
        check_limit("bytes of manifest", size, limits.MANIFEST_BYTES.for_size(self.file_bytes))
        with self._zip.open("manifest.json") as member:
            text = member.read(size).decode()  # without a size, zipfile expands all there is, whatever was declared
        n_values = sum(map(text.count, ",:[{"))  # at most, since one of these comes before each
        check_limit("values in the manifest", n_values, limits.MANIFEST_VALUES.for_size(self.file_bytes))
        try:
            return json.loads(text)
        except RecursionError:
            raise PastLimit(f"more than {limits.DEPTH} levels of nesting") from None

    def array(self, number: int) -> Array:
        if number not in self._arrays:
            self._arrays[number] = self._read_array(self._zip.getinfo(f"arrays/{number:d}.npy"))
        return self._arrays[number]

    def _read_array(self, info: zipfile.ZipInfo) -> Array:
        with self._zip.open(info) as member:
            _check_header(member, info.file_size)
        with self._zip.open(info) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)  # to the end, which checks the CRC
        check_limit("cells along the axes of an empty array", math.prod(filter(None, array.shape)), self.most_cells)
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        _check_cells(array)
        return array


def _check_header(member: IO[bytes], member_bytes: int) -> None:
    """NumPy allocates whatever a header claims, so it must claim exactly what the member holds."""
    is_first_version = np.lib.format.read_magic(member) == (1, 0)
    if is_first_version:
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    else:
        if int.from_bytes(member.peek(4)[:4], "little") > 2**16:  # type: ignore[attr-defined]
            raise ValueError("an array's header is too long")
        shape, _, dtype = np.lib.format.read_array_header_2_0(member)
    if dtype.hasobject or dtype.subdtype or not dtype.itemsize:
        raise ValueError(f"an array has the type {dtype!s:.60}")
    if min(shape, default=0) < 0 or member.tell() + math.prod(shape) * dtype.itemsize != member_bytes:
        raise ValueError("an array is not as long as its header says")


def _check_cells(array: Array) -> None:
    """Refuse bytes that are no value of the array's type, which NumPy takes on trust."""
    for name in array.dtype.names or ():
        _check_cells(array[name])
    if array.dtype.kind == "b" and array.view(np.uint8).max(initial=0) > 1:
        raise ValueError("an array of booleans holds other values")
    if array.dtype.kind == "U" and array.ravel().view(np.uint32).max(initial=0) > sys.maxunicode:
        raise ValueError("an array of text is not Unicode")
