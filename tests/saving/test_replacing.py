import os
import stat
import struct

import pytest

import funreg as fr
from funreg.saving.replacing import replacing
from tests.saving.editing import FORMAT_1

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
RESULT = fr.load(FORMAT_1 / "selection.funreg")


@pytest.fixture
def path(tmp_path):
    """An existing file, under the usual umask."""
    before = os.umask(0o022)
    (tmp_path / "fit.funreg").touch()
    yield tmp_path / "fit.funreg"
    os.umask(before)


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def other_group(path):
    groups = {*os.getgroups(), *([12345] if os.geteuid() == 0 else [])} - {path.stat().st_gid}
    return min(groups) if groups else pytest.skip("needs a second group")


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o400, 0o755], ids=oct)
def test_the_mode_is_kept_and_never_wider(path, mode):
    path.chmod(mode)
    with replacing(path):
        (partial,) = set(path.parent.iterdir()) - {path}
        assert mode_of(partial) & ~mode == 0
    RESULT.save(path)
    assert mode_of(path) == mode
    assert fr.load(path).selected == RESULT.selected


def test_a_new_file_follows_the_umask(path):
    RESULT.save(new := path.with_name("new.funreg"))
    assert mode_of(new) == 0o644


def test_a_link_is_followed(path):
    path.chmod(0o600)
    (link := path.with_name("link.funreg")).symlink_to(path)
    RESULT.save(link)
    assert link.is_symlink()
    assert mode_of(path) == 0o600
    assert fr.load(path).selected == RESULT.selected


def test_the_group_is_kept(path):
    os.chown(path, -1, group := other_group(path))
    path.chmod(0o640)
    RESULT.save(path)
    assert (path.stat().st_gid, mode_of(path)) == (group, 0o640)


def test_another_group_does_not_get_the_old_ones_rights(path, monkeypatch):
    os.chown(path, -1, other_group(path))
    path.chmod(0o660)
    monkeypatch.delattr(os, "chown")
    RESULT.save(path)
    assert mode_of(path) == 0o600


def test_an_access_list_is_kept(path):
    owner, one_reader, group, mask, others = (1, 6, -1), (2, 4, os.getuid()), (4, 0, -1), (16, 4, -1), (32, 0, -1)
    entries = b"".join(struct.pack("<HHi", *entry) for entry in (owner, one_reader, group, mask, others))
    access_list = struct.pack("<I", 2) + entries
    try:
        os.setxattr(path, "system.posix_acl_access", access_list)
    except (AttributeError, OSError):
        pytest.skip("needs POSIX access lists")
    RESULT.save(path)
    assert os.getxattr(path, "system.posix_acl_access") == access_list


def test_a_system_without_owners_or_attributes(path, monkeypatch):
    path.chmod(0o640)
    for name in ("chown", "fchown", "fchmod", "getxattr"):
        monkeypatch.delattr(os, name, raising=False)
    monkeypatch.setattr(os, "supports_fd", set())
    RESULT.save(path)
    assert mode_of(path) == 0o640
