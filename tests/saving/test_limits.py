import dataclasses
import io
import json
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

import funreg as fr
from funreg.saving import limits
from tests.saving.editing import FORMAT_1, Parts


def assert_refused(path, reason):
    """It is refused for this reason, before much is allocated."""
    load = fr.load
    tracemalloc.start()
    try:
        with pytest.raises(fr.FunregError, match=reason):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def with_constant(value):
    parts = Parts.of("bootstrap")
    parts.fields("Scope")["captured"] = {"dict": [["constant", value]]}
    return parts


def nested(depth):
    return json.loads("[" * depth + "]" * depth)


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        ({"objects": [{"range": [0, 4 * 10**6, 1]}]}, "tagged objects is not"),
        ({"index": [{"range": [0, 4 * 10**6, 1]}, None]}, "tagged index is not"),
        ({"range": [0, 10**12, 1]}, "items in ranges, where the limit is"),
        ([{"range": [0, 10**6, 1]}] * 100, "items in ranges"),
        ({"multi_index": [{"range_index": [0, 10**9, 1, None]}]}, "cells in tables"),
        (nested(100), "levels of nesting"),
    ],
)
def test_a_few_bytes_cannot_ask_for_much(value, reason, tmp_path):
    assert_refused(with_constant(value).write(tmp_path / "edited.funreg"), reason)


def test_one_array_cannot_be_copied_without_end(tmp_path):
    parts = with_constant(copies := [])
    copies += [{"index": [parts.add(np.zeros(10**5)), None]}] * 10**3
    assert_refused(parts.write(tmp_path / "edited.funreg"), "cells in tables")


@pytest.mark.parametrize(("width", "reason"), [(1, "levels of nesting"), (10, "each reference in full")])
def test_references_count_in_full(width, reason, tmp_path):
    parts = Parts.of("selection")
    for number in range(100):
        parts.manifest["objects"].append({"class": "Axis", "fields": {"values": [{"object": number}] * width}})
    assert_refused(parts.write(tmp_path / "edited.funreg"), reason)


@pytest.mark.parametrize(
    ("descr", "shape", "reason"),
    [
        ("<f8", (10**9,), "not as long as its header says"),
        ("<f8", (0, 10**12), "axes of an empty array"),
        ("<U0", (10**12,), "has the type"),
        (("<f8", (10**6,)), (0,), "has the type"),
    ],
)
def test_a_header_cannot_claim_more_than_is_there(descr, shape, reason, tmp_path):
    claims = {"descr": descr, "shape": shape, "fortran_order": False}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), claims)
    parts = Parts.of("selection")
    parts.members["arrays/0.npy"] = header.getvalue()
    assert_refused(parts.write(tmp_path / "edited.funreg"), reason)


def only_a_manifest(path, text, compression=zipfile.ZIP_DEFLATED, level=9):
    with zipfile.ZipFile(path, "w", compression, compresslevel=level) as archive:
        archive.writestr("manifest.json", text)
    return path


def test_archives_that_expand_too_far(tmp_path):
    path = tmp_path / "edited.funreg"
    parts = Parts.of("selection")
    parts.members["arrays/0.npy"] = bytes(60 * 10**6)
    assert_refused(parts.write(path, zipfile.ZIP_DEFLATED), "too large.*bytes when expanded, where the limit is")
    assert_refused(only_a_manifest(path, " " * 10**7), "bytes of manifest")
    assert_refused(only_a_manifest(path, "[" * 7 * 10**6, level=1), "values in the manifest")
    assert_refused(only_a_manifest(path, "[" * 10**5), "levels of nesting")
    assert_refused(only_a_manifest(path, "{}", zipfile.ZIP_BZIP2), "another method")


def test_a_member_cannot_hide_its_size(tmp_path):
    path = only_a_manifest(tmp_path / "edited.funreg", " " * 50 * 10**6)
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, 100)  # its size, in the directory
    path.write_bytes(content)
    assert_refused(path, "damaged")


def test_zeros_past_the_spare_bytes_still_load(tmp_path):
    maxima = np.zeros(limits.EXPANDED_BYTES.spare // 2)
    dataclasses.replace(fr.load(FORMAT_1 / "permutation.funreg"), maxima=maxima).save(path := tmp_path / "a.funreg")
    assert maxima.nbytes > 200 * path.stat().st_size
    assert maxima.nbytes < limits.EXPANDED_BYTES.per_byte * path.stat().st_size  # so any number of them would
    assert np.array_equal(fr.load(path).maxima, maxima)


def test_save_writes_nothing_that_load_would_refuse(tmp_path):
    result = fr.load(FORMAT_1 / "permutation.funreg")
    result.save(path := tmp_path / "test.funreg")
    before = path.read_bytes()
    for label, reason in [(nested(100), "levels of nesting"), (3, "label is not text")]:
        with pytest.raises(fr.FunregError, match=f"not saved.*{reason}"):
            dataclasses.replace(result, label=label).save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
