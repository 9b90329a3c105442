"""The small experiments run, and show what their page says."""

import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

pytestmark = pytest.mark.cpu_only


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        script = str(Path(__file__).parents[1] / "experiments" / f"{name}.py")
        monkeypatch.setattr("sys.argv", [script, "--output", str(tmp_path), *arguments])
        runpy.run_path(script, run_name="__main__")
        assert (tmp_path / f"{name}.png").stat().st_size > 0
        lines = capsys.readouterr().out.splitlines()
        return [[float(x) for x in re.findall(r"-?\d+\.\d+", line)] for line in lines]

    pyplot.switch_backend("agg")
    yield run
    pyplot.close("all")


def test_the_filter_beats_the_sensor(run):
    _, sensor, filtered, smoothed, *_ = run("tracking", "--runs", "50")
    assert sensor[1] == pytest.approx(6**0.5, rel=0.05)
    assert sensor[1] > 1.5 * filtered[1] > 2 * smoothed[1]


def test_more_particles_come_closer(run):
    *_, few, many = run("particle_convergence", "--particles", "10", "1000", "--runs", "2")
    assert many[0] < few[0] / 5


def test_em_and_adam_agree(run):
    _, _, truth, em, adam, *_ = run("em_and_gradients", "--steps", "120")
    assert em[:-1] == pytest.approx(truth[:-1], abs=0.1)
    assert em[:-1] == pytest.approx(adam[:-1], abs=0.01)
