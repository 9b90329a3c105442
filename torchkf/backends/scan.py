"""The `scan` backend."""

from torchkf.backends.loop import LoopBackend, StandardForm
from torchkf.core.problem import Problem


class ScanBackend(LoopBackend):
    def __init__(self) -> None:
        super().__init__(StandardForm())


def scan_advice(problem: Problem) -> tuple[bool, str]:
    """Tell whether the scan should beat the loop on an accelerator, and why."""
    raise NotImplementedError
