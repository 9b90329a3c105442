import fractions

import pytest
import torch

from torchkf.training import CheckpointError
from torchkf.training.checkpoints import load_checkpoint, save_checkpoint


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "model.ckpt"
    save_checkpoint(path, {"weights": torch.arange(1000.0)}, kind="toy", version=2)
    return path


def test_a_checkpoint_has_a_version_and_loads_with_weights_only(path):
    assert torch.load(path, weights_only=True)["torchkf"]["format_version"] == 2
    assert load_checkpoint(path, kind="toy", version=3)["weights"][-1] == 999


def test_another_kind_and_a_newer_format_are_refused(path):
    with pytest.raises(CheckpointError, match="must be a 'sst' checkpoint, got 'toy'"):
        load_checkpoint(path, kind="sst", version=2)
    with pytest.raises(CheckpointError, match=r"format version 2.*upgrade"):
        load_checkpoint(path, kind="toy", version=1)


def test_damage_is_found(path):
    data = path.read_bytes()
    middle = len(data) // 2
    flipped = data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]
    for damaged in (b"", b"text", data[:middle], flipped):
        path.write_bytes(damaged)
        with pytest.raises(CheckpointError, match="damaged, truncated or not a checkpoint"):
            load_checkpoint(path, kind="toy", version=2)


def test_objects_are_neither_saved_nor_loaded(path):
    content = {**torch.load(path, weights_only=True), "object": fractions.Fraction(1, 3)}
    with pytest.raises(TypeError, match="Fraction"):
        save_checkpoint(path, content, kind="toy")
    assert "object" not in load_checkpoint(path, kind="toy", version=2)
    torch.save(content, path)
    with pytest.raises(CheckpointError, match="never loaded"):
        load_checkpoint(path, kind="toy", version=2)
