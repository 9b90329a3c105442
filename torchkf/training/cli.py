"""`torchkf fit`: LightningCLI, with forgiving configs, a folder for each run and short errors."""

from __future__ import annotations

import argparse
import inspect
import json
import re
import signal
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from torchkf import nn
from torchkf.config import ConfigError, check_keys, read_yaml
from torchkf.core.checks import NumericalError
from torchkf.files import atomic_write
from torchkf.training import data
from torchkf.training.module import SequenceModule
from torchkf.training.trainer import Trainer, quiet

_SECTIONS = (
    "model",
    "data",
    "trainer",
    "seed_everything",
    "ckpt_path",
    "optimizer",
    "lr_scheduler",
)
_CLASSES: dict[str, tuple[type, ...]] = {
    "model": (SequenceModule,),
    "trainer": (Trainer, pl.Trainer),
    "linear": (nn.KalmanLayer,),
    "KalmanLayer": (nn.KalmanLayer,),
    "NeuralKalmanLayer": (nn.NeuralKalmanLayer,),
    "SequenceData": (data.SequenceData,),
    "SequenceFile": (data.SequenceFile, data.SequenceData),
    "SimulatedData": (data.SimulatedData, data.SequenceData),
}
_USER_ERRORS = (ValueError, TypeError, OSError, NumericalError, MisconfigurationException)
_SIGNALLED = 128


def main(argv: Sequence[str]) -> int:
    """Train as the arguments after `fit` say, and return the exit status."""
    command = None
    try:
        with quiet():
            command = _Command(list(argv))
        command.train()
    except (KeyboardInterrupt, SystemExit) as stop:
        if isinstance(stop, SystemExit) and (command is None or not command.trainer.interrupted):
            return int(stop.code or 0)
        print(f"\ntorchkf: stopped{_how_to_resume(command)}", file=sys.stderr)
        return _SIGNALLED + (
            signal.SIGTERM if isinstance(stop, SIGTERMException) else signal.SIGINT
        )
    except (*_USER_ERRORS, argparse.ArgumentError) as error:
        if "--debug" in argv:
            raise
        advice = _how_to_resume(command) if isinstance(error, OSError) else ""
        print(f"torchkf: error: {_one_line(error)}{advice}", file=sys.stderr)
        return 1
    return 0


class _Command(LightningCLI):
    def __init__(self, argv: list[str]) -> None:
        self.name = "fit"
        super().__init__(
            SequenceModule,
            pl.LightningDataModule,
            subclass_mode_data=True,
            trainer_class=Trainer,
            seed_everything_default=0,
            save_config_callback=None,
            # It would store class paths in checkpoints, for Lightning to import.
            load_from_checkpoint_support=False,
            parser_kwargs={
                "prog": "torchkf fit",
                "description": "Train a Kalman layer on sequences, as a config says.",
                "usage": "%(prog)s --config FILE.yaml [--ckpt_path last] [--section.key VALUE ...]",
                "exit_on_error": False,
                "allow_abbrev": False,
            },
            args=argv,
            run=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            help='A checkpoint to resume from, or "last" for the newest run of this config.',
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        if not args:
            raise ConfigError("fit needs --config FILE.yaml; see torchkf fit --help")
        self.config = parser.parse_args(list(self._with_configs_read(args)))

    def instantiate_trainer(self, **kwargs: Any) -> pl.Trainer:
        self.directory = self._run_directory()
        return super().instantiate_trainer(**kwargs, directory=self.directory)

    def train(self) -> None:
        """Fit, and say what was reached and where it is."""
        trainer: Any = self.trainer
        trainer.callbacks.insert(0, _ConfigWriter(self))
        trainer.fit(self.model, datamodule=self.datamodule, ckpt_path=self.config.ckpt_path)
        if trainer.is_global_zero:
            best, score = self.directory / "best.ckpt", trainer.best_score
            monitor = self.config.trainer.monitor
            print(
                f"Trained for {trainer.global_step} steps."
                + (f" The best {monitor} is {score:.4f}." if score < float("inf") else "")
                + (f" The best weights are in {best}." if best.exists() else "")
            )

    def _with_configs_read(self, args: list[str]) -> Iterator[str]:
        """Replace each config's path by its checked content, which the parser takes as JSON."""
        remaining = iter(args)
        for argument in remaining:
            flag, _, value = argument.partition("=")
            if flag in ("-c", "--config"):
                path = value or next(remaining, "")
                if not path:
                    raise ConfigError("--config must be followed by a YAML file")
                content = read_yaml(path)
                _check_config(content, path)
                self.name = Path(path).stem if self.name == "fit" else self.name
                yield f"--config={json.dumps(content, default=str)}"
            elif argument != "--debug":
                yield argument

    def _run_directory(self) -> Path:
        """Return a new folder, or that of the run to resume."""
        trainer, resumed = self.config.trainer, self.config.ckpt_path
        if trainer.directory is not None:
            return Path(trainer.directory)
        if resumed is not None and Path(resumed).with_name("config.yaml").exists():
            return Path(resumed).parent
        root = Path(trainer.default_root_dir or Path("outputs", self.name))
        runs = sorted(int(run.name[4:]) for run in root.glob("run_*") if run.name[4:].isdecimal())
        if resumed in ("last", "best"):
            for number in reversed(runs):
                if (root / f"run_{number}" / "best.ckpt").exists():
                    return root / f"run_{number}"
            print(f"{root} holds no checkpoint, so training starts afresh.", file=sys.stderr)
        return root / f"run_{max(runs, default=-1) + 1}"


class _ConfigWriter(pl.Callback):
    """Records the settings, once the trainer has accepted the folder."""

    def __init__(self, command: _Command) -> None:
        config = command.config.clone()
        config.ckpt_path = None
        self.path, self.text = (
            command.directory / "config.yaml",
            command.parser.dump(config, skip_unset=False),
        )

    def setup(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        if trainer.is_global_zero:
            with atomic_write(self.path) as partial:
                partial.write_text(self.text, encoding="utf-8")


def _check_config(config: dict[str, Any], source: str) -> None:
    """Name a misspelt key, with a suggestion, wherever the classes are torchkf's own."""
    if config.keys() & {"method", "effort", "networks"}:
        raise ConfigError(f"{source} looks like a config for `torchkf fill`, not `torchkf fit`")
    check_keys((key.partition(".")[0] for key in map(str, config)), _SECTIONS, source)

    def check_section(name: str, section: Any) -> None:
        if not isinstance(section, dict):
            return
        where = f"{source}, in {name}"
        if name in ("data", "layer") or "class_path" in section:
            check_keys(section, ("class_path", "init_args", "dict_kwargs"), where)
            name = str(section.get("class_path")).rpartition(".")[2]
            section = section.get("init_args")
        if name in _CLASSES and isinstance(section, dict):
            known = [key for cls in _CLASSES[name] for key in inspect.signature(cls).parameters]
            keys = (str(key).partition(".")[0].rstrip("+") for key in section)
            check_keys(keys, [key for key in known if key != "kwargs"], where)
            for key, value in section.items():
                check_section(key, value)

    for name, section in config.items():
        check_section(name, section)


def _how_to_resume(command: _Command | None) -> str:
    if command is None or not (command.directory / "best.ckpt").exists():
        return ""
    last = command.directory / "last.ckpt"
    return f"; to resume, add --ckpt_path {last if last.exists() else last.with_stem('best')}"


def _one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return re.sub(r"\s+", " ", str(error)).rstrip(". ")[:600]
