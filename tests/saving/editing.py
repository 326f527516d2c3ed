"""Saved files taken apart, to be edited and put together again."""

import io
import json
import zipfile

import numpy as np

from tests.saving.samples import samples_of

FORMAT_1 = samples_of(1)


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


class Parts:
    """A file's `manifest`, and its other `members` as bytes."""

    def __init__(self, path):
        with zipfile.ZipFile(path) as archive:
            self.members = {name: archive.read(name) for name in archive.namelist()}
        self.manifest = json.loads(self.members.pop("manifest.json"))

    @classmethod
    def of(cls, kind):
        return cls(FORMAT_1 / f"{kind}.funreg")

    def fields(self, name):
        """Those of the last record of this name."""
        return [entry["fields"] for entry in self.manifest["objects"] if entry["class"] == name][-1]

    def array(self, reference):
        return np.load(io.BytesIO(self.members[f"arrays/{reference['array']}.npy"]))

    def add(self, array):
        """A reference to a new member, from an array or its bytes."""
        number = len(self.members)
        self.members[f"arrays/{number}.npy"] = array if isinstance(array, bytes) else npy(array)
        return {"array": number}

    def write(self, path, compression=zipfile.ZIP_STORED):
        with zipfile.ZipFile(path, "w", compression) as archive:
            for name, content in {"manifest.json": json.dumps(self.manifest), **self.members}.items():
                archive.writestr(zipfile.ZipInfo(name), content, compression)
        return path
