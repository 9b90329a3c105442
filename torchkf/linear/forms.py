"""The forms in which the linear filter can carry its uncertainty."""

from __future__ import annotations

from typing import Any

from torchkf.backends.loop import Form, StandardForm

_FORMS: dict[str, Form[Any]] = {"standard": StandardForm()}


def get_form(name: str) -> Form[Any]:
    """Look a form up by its public name."""
    if name not in _FORMS:
        raise ValueError(f"form must be one of {', '.join(_FORMS)}, got {name!r}")
    return _FORMS[name]
