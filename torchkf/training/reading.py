"""Reading sequences from NumPy, torch and CSV files."""

from __future__ import annotations

import csv
import io
import math
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchkf.config import check_keys, decode_text

_ARRAYS = ("y", "mask", "states", "controls", "covariates")
_GAPS = ("", "na", "n/a", "#n/a", "nan", "null", "none")
_TIME_NAMES = ("t", "time", "date", "datetime", "timestamp", "step", "index", "id", "")


def read_sequence_file(
    path: Any, roles: Mapping[str, list[str] | None], sequence_column: str | None
) -> dict[str, Any]:
    """Return the arguments of `SequenceData` that a file holds. `roles` names a table's columns."""
    path = Path(path).expanduser()
    suffix = path.suffix.lower()
    if not path.is_file():
        raise FileNotFoundError(f"the data file {path} does not exist (looked from {Path.cwd()})")
    if suffix in (".csv", ".tsv", ".txt"):
        return _read_table(path, roles, sequence_column)
    if suffix not in (".npy", ".npz", ".pt"):
        raise ValueError(f"{path} must be a .csv, .tsv, .txt, .npy, .npz or .pt file")
    if sequence_column or any(roles.values()):
        raise ValueError(f"{path} is not a table, so it has no columns to name")
    try:
        if suffix == ".pt":
            content = torch.load(path, map_location="cpu", weights_only=True)
        else:
            with open(path, "rb") as file:
                content = np.load(file, allow_pickle=False)
                content = content if isinstance(content, np.ndarray) else dict(content)
    except (ValueError, RuntimeError, EOFError, pickle.UnpicklingError, zipfile.BadZipFile):
        raise ValueError(
            f"{path} is damaged, or holds objects other than arrays of numbers; save it again, "
            "with sequences of unequal length padded with NaN"
        ) from None
    if not isinstance(content, dict):
        return {"y": content}
    if list(content) == ["arr_0"]:
        return {"y": content["arr_0"]}
    check_keys(content, _ARRAYS, str(path))
    if "y" not in content:
        raise ValueError(f"{path} must hold the observations under the name 'y'")
    return content


def _read_table(
    path: Path, roles: Mapping[str, list[str] | None], sequence_column: str | None
) -> dict[str, Any]:
    header, rows = _read_rows(path)
    named = [name for names in (*roles.values(), [sequence_column]) for name in names or () if name]
    check_keys(named, header, f"the columns of {path}")
    observed = roles["y"] or [name for name in header if name not in named]
    for name in [] if roles["y"] else observed:
        if name.lower() in _TIME_NAMES:
            raise ValueError(
                f"{path}: the column {name!r} does not look like an observation; "
                "name the observed columns with `columns`"
            )
    for name in (*named, *observed):
        if header.count(name) > 1:
            raise ValueError(f"{path}: the column {name!r} appears twice; rename one")

    groups: dict[str, list[tuple[int, list[str]]]] = {}
    for line, cells in rows:
        key = cells[header.index(sequence_column)] if sequence_column else ""
        if sequence_column and not key:
            raise ValueError(f"{path}, line {line}: {sequence_column!r} is empty; fill it in")
        groups.setdefault(key, []).append((line, cells))

    def numbers(group: list[tuple[int, list[str]]], names: list[str]) -> np.ndarray:
        places = [(name, header.index(name)) for name in names]
        return np.array(
            [[_number(cells[i], path, line, name) for name, i in places] for line, cells in group]
        )

    return {
        role: [numbers(group, names or []) for group in groups.values()]
        for role, names in {**roles, "y": observed}.items()
        if names or role == "y"
    }


def _read_rows(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """Return the header, and each row with its line number."""
    text = decode_text(path.read_bytes(), str(path)).rstrip("\r\n\x1a")
    first = next((line for line in text.splitlines() if line.strip()), "")
    delimiter = max(",;\t|", key=first.count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}") from None
    while rows and not any(rows[0][1]):
        rows.pop(0)
    if len(rows) < 2 or (
        all(_is_number(cell) for cell in rows[0][1]) and not _counts_up(rows[0][1])
    ):
        raise ValueError(f"{path} must have a header that names its columns, then rows of numbers")
    (_, header), *rows = rows
    # An empty line is a gap only in a table of one column, where it is a whole row.
    rows = [
        (line, cells or [""]) for line, cells in rows if len(header) == 1 or cells[1:] or any(cells)
    ]
    for line, cells in rows:
        if len(cells) != len(header):
            raise ValueError(
                f"{path}, line {line}: expected {len(header)} cells as in the header, got "
                f"{len(cells)}; the header must be the first line, and decimals take a point"
            )
    return header, rows


def _counts_up(cells: list[str]) -> bool:
    """Tell whether these are the column names that pandas gives by default."""
    return cells == [str(index) for index in range(len(cells))]


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _number(cell: str, path: Path, line: int, column: str) -> float:
    if cell.lower() in _GAPS:
        return math.nan
    try:
        return float(cell.replace("\u2212", "-"))
    except ValueError:
        raise ValueError(
            f"{path}, line {line}: {column!r} must be a number with a decimal point, or empty, got "
            f"{cell!r}; leave other columns out with `columns`"
        ) from None
