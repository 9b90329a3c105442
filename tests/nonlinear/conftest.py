from functools import partial
from types import SimpleNamespace

import pytest

from torchkf import nonlinear

GAUSSIAN = {
    "extended": ("extended", {}),
    "extended sqrt": ("extended", {"form": "sqrt"}),
    "extended ud": ("extended", {"form": "ud"}),
    "additive": ("unscented", {}),
    "augmented": ("unscented", {"form": "augmented"}),
    "sqrt": ("unscented", {"form": "sqrt"}),
    "additive, subtracting": ("unscented", {"beta": 0.0, "kappa": -0.2}),
    "sqrt, subtracting": ("unscented", {"form": "sqrt", "beta": 0.0, "kappa": -0.2}),
}


@pytest.fixture(params=GAUSSIAN)
def gaussian(request):
    """The filter, smoother and step of each method that is exact on a linear model."""
    family, options = GAUSSIAN[request.param]
    jobs = {job: getattr(nonlinear, f"{family}_{job}") for job in ("filter", "smoother", "step")}
    return SimpleNamespace(
        filter=partial(jobs["filter"], **options),
        smoother=partial(jobs["smoother"], **options),
        step=partial(jobs["step"], **(options if family == "unscented" else {})),
    )


@pytest.fixture(params=["extended", "additive", "augmented", "sqrt", "ensemble", "particle"])
def any_filter(request):
    if request.param in ("additive", "augmented", "sqrt"):
        return partial(nonlinear.unscented_filter, form=request.param)
    return getattr(nonlinear, f"{request.param}_filter")
