import errno
import os

import pytest

from torchkf.files import atomic_write


def test_the_file_appears_only_when_it_is_whole(tmp_path):
    path = tmp_path / "new folder" / "résumé.txt"
    with atomic_write(path) as partial:
        partial.write_text("whole")
        assert partial.suffix == ".txt" and not path.exists()
    assert path.read_text() == "whole"
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_failure_leaves_the_earlier_file_and_nothing_else(tmp_path, failure):
    path = tmp_path / "out.txt"
    path.write_text("earlier")
    with pytest.raises(type(failure)) as caught, atomic_write(path) as partial:
        partial.write_text("half")
        raise failure
    assert getattr(caught.value, "filename", str(path)) == str(path)
    assert path.read_text() == "earlier"
    assert os.listdir(tmp_path) == [path.name]


def test_links_and_permissions_are_kept_and_a_folder_is_refused(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    with atomic_write(link) as partial:
        partial.write_text("new")
    assert link.is_symlink() and target.read_text() == "new"
    assert target.stat().st_mode & 0o777 == 0o600
    with pytest.raises(OSError, match="not a regular file"), atomic_write(tmp_path):
        pass
