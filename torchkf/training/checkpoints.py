"""Checkpoints: written atomically, with a format version, and read without running their code."""

from __future__ import annotations

import io
import os
import pickle
import zipfile
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

import torchkf
from torchkf.files import atomic_write

HEADER = "torchkf"

# Lightning imports and calls what these hyperparameters name.
_HYPERPARAMETER_KEYS = (
    "hyper_parameters",
    "datamodule_hyper_parameters",
    "hparams",
    "module_arguments",
    "hparams_name",
    "hparams_type",
)


class CheckpointError(ValueError):
    """A checkpoint cannot be used. The message is one line that names the file and the remedy."""


def header(kind: str, version: int) -> dict[str, Any]:
    """Return what a checkpoint holds under the key `HEADER`."""
    return {"kind": kind, "format_version": version, "written_by": torchkf.__version__}


def save_checkpoint(
    path: str | os.PathLike[str], content: Mapping[str, Any], *, kind: str, version: int = 1
) -> None:
    """Write tensors, numbers, text, None, and lists, tuples and dicts of them.

    Args:
        path: The file, which is replaced only once the new one is whole.
        content: What to store. Anything else raises here, since it would not load.
        kind: What the file is for, so that it is not mistaken for another kind.
        version: The version of that kind's format.
    """
    content = {**_without_hyperparameters(content), HEADER: header(kind, version)}
    # Through memory, since torch reports a full disk as an obscure RuntimeError.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    buffer.seek(0)
    if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(buffer):
        raise TypeError(f"a checkpoint holds only tensors and plain values, got {unsafe[0]}")
    with atomic_write(path) as partial:
        partial.write_bytes(buffer.getbuffer())


def load_checkpoint(path: str | os.PathLike[str], *, kind: str, version: int = 1) -> dict[str, Any]:
    """Read a checkpoint onto the CPU.

    Args:
        path: The file.
        kind: The kind that it must be of.
        version: The newest format that the caller can read. The file's own is in
            `content[HEADER]["format_version"]`.
    """
    try:
        with open(path, "rb") as file:
            # torch does not verify the checksums that it writes.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise CheckpointError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    except pickle.UnpicklingError:
        raise CheckpointError(
            f"{path} holds objects other than tensors and plain values, which are never loaded; "
            "use a checkpoint that torchkf wrote"
        ) from None
    except (zipfile.BadZipFile, RuntimeError, EOFError, OSError, ValueError, KeyError):
        raise CheckpointError(
            f"{path} is damaged, truncated or not a checkpoint; copy it again or train anew"
        ) from None

    found = content.get(HEADER) if isinstance(content, dict) else None
    if not isinstance(found, dict) or not isinstance(found.get("format_version"), int):
        raise CheckpointError(f"{path} is not a torchkf checkpoint; use one that torchkf wrote")
    if found.get("kind") != kind:
        raise CheckpointError(f"{path} must be a {kind!r} checkpoint, got {found.get('kind')!r}")
    if found["format_version"] > version:
        raise CheckpointError(
            f"{path} has format version {found['format_version']}, and this torchkf reads up to "
            f"{version}; upgrade to torchkf {found.get('written_by')} or later"
        )
    return _without_hyperparameters(content)


def load_weights(module: torch.nn.Module, weights: Mapping[str, Tensor], path: Any) -> None:
    """Load a checkpoint's `state_dict`, or say in one line how it differs from the module."""
    try:
        module.load_state_dict(weights)
    except RuntimeError as error:
        reason = " ".join(str(error).splitlines()[1:2]).strip()[:200]
        raise CheckpointError(
            f"{path} was written by another model ({reason}); use the settings that it was "
            "trained with"
        ) from None


def _without_hyperparameters(content: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in content.items() if key not in _HYPERPARAMETER_KEYS}
