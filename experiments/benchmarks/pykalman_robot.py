"""Time the pykalman adapters against pykalman itself, on the robot data that it ships.

501 steps, 5 states, 2 sensors, float64. Each time is the median of the repeats after one warm-up
call, and includes building the filter. The two libraries' results are compared in the same run.
"""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pykalman
import pykalman.sqrt
from pykalman.datasets import load_robot

from torchkf.compat import pykalman as adapters

CLASSES = [
    (pykalman.KalmanFilter, adapters.KalmanFilter),
    (pykalman.sqrt.CholeskyKalmanFilter, adapters.sqrt.CholeskyKalmanFilter),
    (pykalman.sqrt.BiermanKalmanFilter, adapters.sqrt.BiermanKalmanFilter),
]
NOISES = ["transition_covariance", "observation_covariance"]


def run(cls: type, job: str, robot: Any) -> list[np.ndarray]:
    """Build a filter at the data's starting guess, do one job, and return its results."""
    kf = cls(
        robot.transition_matrix,
        robot.observation_matrix,
        robot.initial_transition_covariance,
        robot.initial_observation_covariance,
        robot.transition_offsets,
        robot.observation_offset,
        robot.initial_state_mean,
        robot.initial_state_covariance,
        em_vars=NOISES,
    )
    if job == "em":
        kf.em(robot.observations, n_iter=10)
        return [getattr(kf, name) for name in NOISES]
    if job == "filter_update":
        state = robot.initial_state_mean, robot.initial_state_covariance
        offset = robot.transition_offsets[0]
        return list(kf.filter_update(*state, robot.observations[1], transition_offset=offset))
    return list(getattr(kf, job)(robot.observations))


def median_ms(call: Callable[[], Any], repeats: int) -> float:
    """Return the median wall-clock time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    repeats = parser.parse_args().repeats
    robot = load_robot()
    print(f"pykalman {pykalman.__version__}\n")
    print("| class | job | pykalman, ms | torchkf, ms | ratio | largest relative difference |")
    print("|---|---|---|---|---|---|")
    for pair in CLASSES:
        for job in ("filter", "smooth", "em", "filter_update"):
            calls = [partial(run, cls, job, robot) for cls in pair]
            difference = max(
                np.abs(theirs - ours).max() / np.abs(theirs).max()
                for theirs, ours in zip(*(call() for call in calls), strict=True)
            )
            slow, fast = (median_ms(call, repeats) for call in calls)
            print(
                f"| `{pair[0].__name__}` | `{job}` | {slow:.4g} | {fast:.3g} | {slow / fast:.3g}× "
                f"| {difference:.0e} |"
            )


if __name__ == "__main__":
    main()
