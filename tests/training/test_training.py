import copy
import errno
import pathlib
import sys

import lightning.pytorch as pl
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchkf
from tests import oracle
from torchkf.nn import KalmanLayer, NeuralKalmanLayer
from torchkf.training import (
    CheckpointError,
    DivergenceError,
    SequenceData,
    SequenceModule,
    Trainer,
)

pytestmark = pytest.mark.cpu_only


def fit(module, data, ckpt_path=None, **options):
    trainer = Trainer(
        **{"max_epochs": 2, "enable_progress_bar": False, **options}, accelerator="cpu"
    )
    trainer.fit(module, data, ckpt_path=ckpt_path)
    return trainer


def walks(**options):
    generator = torch.Generator().manual_seed(1)
    states = torch.randn(20, 10, 2, generator=generator).cumsum(1)
    y = states + torch.randn(20, 10, 2, generator=generator)
    return SequenceData(y, states=states, **{"batch_size": 8, **options})


def fresh(**options):
    torch.manual_seed(0)
    return SequenceModule(KalmanLayer(3, 2), **{"em_iterations": 1, **options})


def stored(path):
    return torch.load(path, weights_only=True)


class Stop(pl.Callback):
    """Calls `action` in the middle of the third epoch."""

    def __init__(self, action):
        self.action = action

    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step == 5:
            self.action(module)


@pytest.mark.parametrize("loss", ["likelihood", "held_out", "states"])
def test_each_loss_learns_the_noise_of_the_sensor(loss):
    truth = torchkf.LinearGaussianSSM(
        initial_mean=torch.zeros(1), initial_cov=1.0, transition_matrix=0.9, transition_cov=0.2,
        emission_matrix=1.0, emission_cov=0.5,
    )  # fmt: skip
    states, y = torchkf.sample(truth, 40, shape=300)
    fixed = [
        "initial_mean",
        "initial_cov",
        "transition_matrix",
        "transition_cov",
        "emission_matrix",
    ]
    layer = KalmanLayer.from_model(truth.replace(emission_cov=3.0), fixed=fixed)
    data = SequenceData(y, torch.rand_like(y) > 0.2, states=states, batch_size=60)
    fit(SequenceModule(layer, loss=loss, learning_rate=0.15), data, max_epochs=10)
    assert layer.model().emission_cov.variances.item() == pytest.approx(0.5, rel=0.15)


def test_the_loss_of_unequal_lengths_is_that_of_separate_runs():
    sequences = [oracle.random_observations(steps, 2) for steps in (3, 7, 5)]
    layer = KalmanLayer(3, 2, dtype=torch.float64)
    total = sum(oracle.dense(layer.model(), y).log_likelihood for y in sequences)
    count = sum((~y.isnan()).sum() for y in sequences)
    loader = SequenceData(sequences, validation=0, batch_size=2).train_dataloader()
    trainer = Trainer(enable_progress_bar=False, accelerator="cpu")
    (metrics,) = trainer.validate(SequenceModule(layer), loader, verbose=False)
    assert metrics["val_loss"] == pytest.approx(-(total / count).item())


def test_a_plain_loader_of_values_and_masks_trains_with_lightnings_own_trainer(tmp_path):
    y = torch.randn(8, 6, 2)
    loader = DataLoader(TensorDataset(y.masked_fill(y > 1, torch.inf), y <= 1), 4)
    module = fresh(loss="held_out")
    before = module(y).mean
    trainer = pl.Trainer(max_epochs=1, barebones=True, accelerator="cpu")
    trainer.fit(module, loader)
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    after = SequenceModule.load_from_checkpoint(tmp_path / "own.ckpt")(y).mean
    assert torch.equal(after, module(y).mean) and not torch.equal(after, before)


def test_early_stopping_ends_at_the_best_weights(tmp_path):
    module = fresh(learning_rate=0.5, em_iterations=20)
    trainer = fit(module, walks(), directory=tmp_path, max_epochs=50, patience=2)
    assert trainer.current_epoch < 50
    torch.testing.assert_close(module.state_dict(), stored(tmp_path / "best.ckpt")["state_dict"])
    (metrics,) = trainer.validate(module, walks(), verbose=False)
    assert metrics["val_loss"] == pytest.approx(trainer.best_score)


@pytest.mark.parametrize("failure", ["ctrl-c", "full disk"])
def test_a_stopped_run_resumes_to_the_same_weights(tmp_path, monkeypatch, failure):
    def write_half(path, data):
        with open(path, "wb") as file:
            file.write(data[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    def fail(_):
        if failure == "ctrl-c":
            raise KeyboardInterrupt
        monkeypatch.setattr(pathlib.Path, "write_bytes", write_half)

    fit(fresh(loss="held_out"), walks(), directory=tmp_path / "whole", max_epochs=4)
    options = {"directory": tmp_path / "stopped", "max_epochs": 4}
    with pytest.raises((SystemExit, OSError)):
        fit(fresh(loss="held_out"), walks(), callbacks=Stop(fail), **options)
    monkeypatch.undo()
    assert stored(tmp_path / "stopped/last.ckpt")["global_step"] == 4
    with pytest.raises(FileExistsError, match="holds an earlier run"):
        fit(fresh(), walks(), **options)
    fit(fresh(loss="held_out"), walks(), "last", **options)
    whole, resumed = (stored(tmp_path / name / "last.ckpt") for name in ("whole", "stopped"))
    torch.testing.assert_close(resumed["state_dict"], whole["state_dict"], rtol=0, atol=0)
    assert resumed["callbacks"]["Keeper"]["waited"] == whole["callbacks"]["Keeper"]["waited"]


def test_a_finished_run_can_be_continued_and_another_model_is_refused(tmp_path):
    fit(fresh(), walks(), directory=tmp_path)
    assert fit(fresh(), walks(), "last", directory=tmp_path, max_epochs=3).global_step == 6
    with pytest.raises(CheckpointError, match="written by another model"):
        fit(SequenceModule(KalmanLayer(2, 2)), walks(), "last", directory=tmp_path)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda module: module.layer.emission_cov.change.data.fill_(1e3),
        lambda module: module.layer.emission_offset.change.data.fill_(1e10),
        lambda module: module.layer.transition_matrix.change.data.fill_(1e30),
        lambda module: module.layer.initial_mean.change.register_hook(lambda g: g * torch.nan),
    ],
)
def test_divergence_stops_with_a_message_and_keeps_the_last_good_checkpoint(tmp_path, spoil):
    module = fresh()
    with pytest.raises(DivergenceError, match=r"diverged at step 5 .*last\.ckpt"):
        fit(module, walks(), directory=tmp_path, max_epochs=4, callbacks=Stop(spoil))
    assert stored(tmp_path / "last.ckpt")["global_step"] == 4
    for kept in (module, SequenceModule.load_from_checkpoint(tmp_path / "last.ckpt")):
        assert kept(torch.ones(5, 2)).log_likelihood > -100


def test_loading_imports_nothing_that_the_checkpoint_names(tmp_path, monkeypatch):
    (tmp_path / "named_by_checkpoint.py").write_text("class Layer: pass")
    monkeypatch.syspath_prepend(tmp_path)
    fit(fresh(), walks(), directory=tmp_path / "run", max_epochs=1)
    path = tmp_path / "run/last.ckpt"
    hyperparameters = {
        "_instantiator": "lightning.pytorch.cli.instantiate_module",
        "layer": {"class_path": "named_by_checkpoint.Layer"},
    }
    torch.save({**stored(path), "hyper_parameters": hyperparameters}, path)
    fit(SequenceModule.load_from_checkpoint(path), walks(), path)
    assert "named_by_checkpoint" not in sys.modules


def test_a_network_of_ones_own_is_loaded_into_a_layer_that_one_builds(tmp_path):
    layer = NeuralKalmanLayer(KalmanLayer(3, 2), network=torch.nn.Linear(3, 3))
    blank, y = copy.deepcopy(layer), torch.randn(4, 2)
    fit(SequenceModule(layer, em_iterations=1), walks(), directory=tmp_path, max_epochs=1)
    with pytest.raises(CheckpointError, match="pass it as layer="):
        SequenceModule.load_from_checkpoint(tmp_path / "best.ckpt")
    loaded = SequenceModule.load_from_checkpoint(tmp_path / "best.ckpt", layer=blank)
    assert torch.equal(loaded(y).mean, layer(y).mean)
