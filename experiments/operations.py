"""Count the tensor operations that the loop and the scan launch, against the number of steps."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchkf

LONGEST_LOOP = 256


class Counter(TorchDispatchMode):
    """Counts the operations that are not views."""

    total = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.total += not operation.is_view
        return operation(*args, **kwargs or {})


def count(backend: str, steps: int, train: bool) -> int:
    matrix = torch.eye(4, requires_grad=train)
    model = torchkf.LinearGaussianSSM(
        initial_mean=0.0,
        initial_cov=1.0,
        transition_matrix=matrix,
        transition_cov=1.0,
        emission_matrix=torch.eye(2, 4),
        emission_cov=1.0,
    )
    y = torch.zeros(steps, 2)
    with torchkf.value_checks(False), Counter() as counter:
        if train:
            out = torchkf.kalman_smoother(model, y, backend=backend)
            (out.log_likelihood + out.mean.sum()).backward()
        else:
            torchkf.kalman_filter(model, y, backend=backend)
    return counter.total


def main() -> None:
    for steps in (8, 16, 256, 4096, 65536):
        cells = [
            f"{count(backend, steps, train):,}"
            if backend == "scan" or steps <= LONGEST_LOOP
            else ""
            for backend in ("torch", "scan")
            for train in (False, True)
        ]
        print(f"| {steps:,} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
