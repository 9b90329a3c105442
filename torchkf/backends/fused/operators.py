"""The kernels as the operators `torchkf::infer` and `torchkf::infer_adjoint`.

A kernel gives up where it would be inaccurate. The operator then runs it in float64, and failing
that uses torch operations. Compiled graphs see none of this.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from torchkf.backends.fused import fallback, launch
from torchkf.backends.fused.interface import Job

_library = torch.library.Library("torchkf", "DEF")
_library.define("infer(bool smooth, int detail, Tensor[] inputs) -> Tensor[]")
_library.define(
    "infer_adjoint(bool smooth, int detail, Tensor[] inputs, Tensor?[] bars, bool[] wanted)"
    " -> Tensor[]"
)


def _infer(smooth: bool, detail: int, inputs: list[Tensor]) -> list[Tensor]:
    results = launch.forward(Job(smooth, detail), inputs)
    if results is not None:
        return results
    if inputs[0].dtype == torch.float32:
        return [result.float() for result in _infer(smooth, detail, _widen(inputs))]
    return _afresh(fallback.forward, Job(smooth, detail), _widen(inputs))


def _infer_adjoint(
    smooth: bool, detail: int, inputs: list[Tensor], bars: list[Tensor | None], wanted: list[bool]
) -> list[Tensor]:
    gradients = launch.backward(Job(smooth, detail), inputs, bars, wanted)
    if gradients is not None:
        return gradients
    arguments = _widen(inputs), _widen(bars), wanted
    if inputs[0].dtype == torch.float32:
        return [gradient.float() for gradient in _infer_adjoint(smooth, detail, *arguments)]
    return _afresh(fallback.backward, Job(smooth, detail), *arguments)


def _widen(tensors: Sequence[Tensor | None]) -> list[Any]:
    return [None if tensor is None else tensor.detach().double() for tensor in tensors]


def _afresh(function: Callable[..., Sequence[Tensor]], *arguments: Any) -> list[Tensor]:
    """Call in a new thread, since autograd is switched off in the one that runs an operator."""
    with ThreadPoolExecutor(1) as pool:
        results = pool.submit(function, *arguments).result()
    return [result.clone(memory_format=torch.contiguous_format) for result in results]


@torch.library.register_fake("torchkf::infer", lib=_library)
def _(smooth: bool, detail: int, inputs: list[Tensor]) -> list[Tensor]:
    return launch.empty_results(Job(smooth, detail), inputs)


@torch.library.register_fake("torchkf::infer_adjoint", lib=_library)
def _(smooth: bool, detail: int, inputs: list[Tensor], bars: Any, wanted: Any) -> list[Tensor]:
    return [x.new_empty(x.shape) for x, want in zip(inputs, wanted, strict=True) if want]


_library.impl("infer", _infer, "CPU")
_library.impl("infer_adjoint", _infer_adjoint, "CPU")

infer = torch.ops.torchkf.infer.default
infer_adjoint = torch.ops.torchkf.infer_adjoint.default
