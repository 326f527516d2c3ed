"""Random damage to a saved file. Each function takes its `Parts` and a `random.Random`."""

import copy
import io
import zipfile

import numpy as np

from funreg.saving import format1, format3
from tests.saving.editing import npy

ODD_VALUES = [
    *(None, True, False, 0, 1, -1, 2, 10**9, 10**30, 0.0, -0.5, 1e300, "", "t", "x", "__class__", "os", "$\\frac{"),
    *("curves", "observed", "factor", "number", "ordinary", "cluster", "log", "integration", [], [[]], {}),
    *({"float": ["nan"]}, {"float": ["inf"]}, {"tuple": []}, {"dict": []}, {"set": [1]}, {"missing": []}),
    *({"ufunc": ["exp"]}, {"range": [0, 10**12, 1]}, {"range_index": [0, 10**12, 1, None]}, {"slice": [0, 1, 1]}),
    *({"objects": [{"range": [0, 10**6, 1]}]}, {"timestamp": ["2020-01-01T00:00:00", "UTC"]}, {"period": [1, "M"]}),
    *({"object": -1}, {"object": 10**6}, {"array": -1}, {"array": "0"}, {"decimal": ["1.5"]}),
]
DTYPES = ["f2", "f4", ">f8", "g", "c16", "i1", "i8", "u8", "?", "U3", "S3", "O", "M8[s]", "m8[s]", "V8", "f8,i4"]


def _places(value):
    """Every (container, key) within a JSON value."""
    keys = range(len(value)) if isinstance(value, list) else value if isinstance(value, dict) else []
    for key in keys:
        yield value, key
        yield from _places(value[key])


def _place(parts, rng, kind=object):
    places = [(within, key) for within, key in _places(parts.manifest) if isinstance(within[key], kind)]
    return rng.choice(places)


def odd_value(parts, rng):
    within, key = _place(parts, rng)
    within[key] = copy.deepcopy(rng.choice(ODD_VALUES))


def similar_value(parts, rng):
    """Another value of the same JSON type from the same file, which often passes the check of types."""
    within, key = _place(parts, rng)
    source, other = _place(parts, rng, type(within[key]))
    within[key] = copy.deepcopy(source[other])


def nearby_number(parts, rng):
    within, key = _place(parts, rng, int | float)
    old = within[key]
    within[key] = not old if isinstance(old, bool) else rng.choice([old + 1, old - 1, -old, 0, old * 10**6])


def other_reference(parts, rng):
    """A reference to another record of the same name, or to any other array."""
    references = [(within, key) for within, key in _places(parts.manifest) if key in ("object", "array")]
    within, key = rng.choice(references)
    if key == "array":
        within[key] = rng.randrange(len(parts.members))
    else:
        names = [entry["class"] for entry in parts.manifest["objects"]]
        within[key] = rng.choice([number for number, name in enumerate(names) if name == names[within[key]]])


def fewer_or_more_items(parts, rng):
    within, key = _place(parts, rng)
    if isinstance(within, list) and rng.random() < 0.5:
        within.insert(key, copy.deepcopy(within[key]))
    else:
        del within[key]


def other_class(parts, rng):
    rng.choice(parts.manifest["objects"])["class"] = rng.choice(list(format1.RECORDS | format3.CHANGES.schema.records))


def _edit_array(parts, rng, edit):
    number = rng.randrange(len(parts.members))
    with np.errstate(all="ignore"):
        parts.members[f"arrays/{number}.npy"] = npy(edit(parts.array({"array": number})))


def other_shape(parts, rng):
    edits = [
        lambda array: array[:-1],
        lambda array: array[..., :-1],
        lambda array: array[:0],
        lambda array: array[:1],
        lambda array: array[None],
        lambda array: np.concatenate([array, array]),
        lambda array: np.empty((0, 10**12), array.dtype),
        np.transpose,
        np.ravel,
        np.sum,
    ]
    _edit_array(parts, rng, rng.choice(edits))


def other_dtype(parts, rng):
    _edit_array(parts, rng, lambda array: array.astype(rng.choice(DTYPES)))


def other_cells(parts, rng):
    edits = [np.zeros_like, np.flip, lambda array: array * -1, lambda array: array + 10**9]
    _edit_array(parts, rng, rng.choice(edits))


def false_header(parts, rng):
    header = {
        "descr": rng.choice(["<f8", "|O", "<U0", "|V0", "<U99999999", ("<f8", (10**6,))]),
        "fortran_order": rng.random() < 0.5,
        "shape": rng.choice([(), (1,), (-1,), (10**9,), (2**32, 2**32)]),
    }
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    parts.members[rng.choice(list(parts.members))] = buffer.getvalue() + bytes(rng.choice([0, 8]))


def other_member(parts, rng):
    name = rng.choice(list(parts.members))
    content = parts.members.pop(name)
    parts.members[rng.choice([name, f"../{name}", "manifest.json"])] = _scrambled(content, rng, 0, 128)


def _scrambled(content, rng, start, end):
    """Some bytes between start and end changed, or all from one of them on cut off."""
    at = rng.randrange(start, min(end, len(content)))
    if rng.random() < 0.1:
        return content[:at]
    new = rng.choice([rng.randbytes(1), b"\0" * 4, b"\xff" * 4])
    return content[:at] + new + content[at + len(new) :]


EDITS = [
    *(odd_value, similar_value, nearby_number, other_reference, fewer_or_more_items, other_class),
    *(other_shape, other_dtype, other_cells, false_header, other_member),
]


def write_mutant(parts, rng, path):
    """Write the file with one kind of damage, and return the name of that kind."""
    kind = rng.choice([*EDITS, "bytes", "zip directory"])
    if callable(kind):
        kind(parts, rng)
        parts.write(path)
        return kind.__name__
    content = parts.write(path, zipfile.ZIP_DEFLATED).read_bytes()
    start = 0 if kind == "bytes" else content.index(b"PK\x01\x02")
    path.write_bytes(_scrambled(content, rng, start, len(content)))
    return kind
