"""Files that a release wrote still open, and give the results that they gave then.

Each folder of `stored` holds one format's files, trained briefly on made-up data. None is ever
rewritten: a new format gets a new folder, and a migration.
"""

from pathlib import Path

import numpy as np
import pytest
import torch

from torchkf.nn import KalmanLayer, NeuralKalmanLayer, OualaKalmanLayer
from torchkf.sst import Field, Filler
from torchkf.training import SequenceModule

pytestmark = pytest.mark.cpu_only

LAYERS = {
    "linear": lambda: KalmanLayer(3, 2),
    "constrained": lambda: KalmanLayer(
        3, 2, stable=True, transition_cov="isotropic", emission_cov="full", fixed="initial_cov"
    ),
    "neural": lambda: NeuralKalmanLayer(
        KalmanLayer(3, 2), depends_on=["state", "observations"], hidden_dim=4
    ),
    "ouala": lambda: OualaKalmanLayer(torch.eye(2, 1)),
}


@pytest.fixture(params=sorted(Path(__file__).with_name("stored").iterdir()), ids=lambda p: p.name)
def folder(request):
    return request.param


@pytest.fixture
def then(folder):
    return torch.load(folder / "results.pt", weights_only=True)


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-3, rtol=0, equal_nan=True)


@pytest.mark.parametrize("name", LAYERS)
def test_a_state_dict(name, then):
    layer, stored = LAYERS[name](), then["layers"][name]
    layer.load_state_dict(stored["state_dict"])
    assert_close(layer(then["y"]).mean, stored["mean"])


def test_a_training_checkpoint(folder, then):
    layer = SequenceModule.load_from_checkpoint(folder / "training.ckpt").layer
    assert_close(layer(then["y"]).mean, then["training"])


@pytest.mark.parametrize("method", ["kalman", "ouala"])
def test_a_filler(method, folder, then):
    filler = Filler.load(folder / f"{method}.ckpt")
    field = Field.from_arrays(then["maps"].numpy(), sea=filler.sea)
    maps = np.array([filler.fill(field, causal=causal) for causal in (False, True)])
    assert_close(torch.from_numpy(maps), then[method])
