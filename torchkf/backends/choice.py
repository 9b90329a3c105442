"""The choice among the backends."""

from __future__ import annotations

from dataclasses import dataclass

from torchkf.backends.base import Backend
from torchkf.backends.loop import Form, LoopBackend
from torchkf.backends.scan import ScanBackend, scan_advice
from torchkf.core.problem import Problem

BACKENDS = ("auto", "torch", "scan", "fused")


@dataclass(frozen=True)
class BackendChoice:
    """The backend that runs a call.

    Attributes:
        name: `"fused"`, `"torch"` or `"scan"`.
        reason: Why, in words.
    """

    name: str
    reason: str


def choose(problem: Problem, form: str, backend: str) -> BackendChoice:
    """Resolve `"auto"`, or check that the named backend can serve."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(BACKENDS)}, got {backend!r}")
    if backend != "auto":
        return BackendChoice(backend, "it was asked for by name")
    if form != "standard" or problem.y.device.type == "cpu":
        return BackendChoice("torch", "the loop serves everything")
    use_scan, reason = scan_advice(problem)
    return BackendChoice("scan" if use_scan else "torch", reason)


def build(name: str, form: Form) -> Backend:
    """Return the backend of a `BackendChoice`."""
    return ScanBackend() if name == "scan" else LoopBackend(form)
