"""Runs `particles` and `filterpy` on one series, for `cargo xtask peers`.

Usage: peers.py MODEL FILE REPEATS PARTICLES...
FILE holds an observation a line. Each run prints: method, setting, seconds, then a mean for each row.
"""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import particles
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.typing import NDArray
from particles import distributions, state_space_models
from particles.collectors import Moments

Array = NDArray[np.float64]
PHI, SIGMA, BETA = 0.9731, 0.1726, 0.6338
MEAN_LOG_SQUARE = -1.2703628454614782  # of a standard normal


@dataclass(frozen=True)
class Model:
    """x' = drift(x, k) + noise, and a reading of sensor(x) + noise."""

    start_variance: float
    drift: Callable[[Any, int], Any]
    drift_slope: Callable[[float], float]
    step_variance: float
    sensor: Callable[[Any], Any]
    sensor_slope: Callable[[float], float]
    sensor_variance: float
    # For volatility, the particles get the true law, and the Kalman filters the usual log of the square.
    true_law: Callable[[Array], Any] | None = None
    reading: Callable[[float], float] = float


MODELS: dict[str, Model] = {
    "rational": Model(
        start_variance=1.0,
        drift=lambda x, k: 4 * x / (1 + x * x) + math.cos(0.6 * k),
        drift_slope=lambda x: 4 * (1 - x * x) / (1 + x * x) ** 2,
        step_variance=1.0,
        sensor=lambda x: x,
        sensor_slope=lambda x: 1.0,
        sensor_variance=9.0,
    ),
    "growth": Model(
        start_variance=5.0,
        drift=lambda x, k: x / 2 + 25 * x / (1 + x * x) + 8 * math.cos(1.2 * k),
        drift_slope=lambda x: 0.5 + 25 * (1 - x * x) / (1 + x * x) ** 2,
        step_variance=10.0,
        sensor=lambda x: x * x / 20,
        sensor_slope=lambda x: x / 10,
        sensor_variance=1.0,
    ),
    "volatility": Model(
        start_variance=SIGMA**2 / (1 - PHI**2),
        drift=lambda x, k: PHI * x,
        drift_slope=lambda x: PHI,
        step_variance=SIGMA**2,
        sensor=lambda x: x,
        sensor_slope=lambda x: 1.0,
        sensor_variance=math.pi**2 / 2,
        true_law=lambda x: distributions.Normal(scale=BETA * np.exp(x / 2)),
        reading=lambda y: math.log((y / BETA) ** 2) - MEAN_LOG_SQUARE,
    ),
}


class Laws(state_space_models.StateSpaceModel):
    model: Model

    def PX0(self) -> Any:
        return distributions.Normal(scale=math.sqrt(self.model.start_variance))

    def PX(self, t: int, xp: Array) -> Any:
        return distributions.Normal(self.model.drift(xp, t), math.sqrt(self.model.step_variance))

    def PY(self, t: int, xp: Array, x: Array) -> Any:
        if self.model.true_law is not None:
            return self.model.true_law(x)
        return distributions.Normal(self.model.sensor(x), math.sqrt(self.model.sensor_variance))


def particle_means(model: Model, data: list[float], count: int, qmc: bool) -> list[float]:
    bootstrap = state_space_models.Bootstrap(ssm=Laws(model=model), data=data)
    smc = particles.SMC(fk=bootstrap, N=count, qmc=qmc, collect=[Moments()])
    smc.run()
    return [float(moments["mean"]) for moments in smc.summaries.moments]


def set_variances(kalman: Any, model: Model) -> None:
    kalman.P *= model.start_variance
    kalman.Q *= model.step_variance
    kalman.R *= model.sensor_variance


def extended_means(model: Model, data: list[float]) -> list[float]:
    class Extended(ExtendedKalmanFilter):
        x: Array

        def predict_x(self, u: int = 0) -> None:
            self.x = model.drift(self.x, u)

    kalman = Extended(dim_x=1, dim_z=1)
    set_variances(kalman, model)
    means = []
    for k, y in enumerate(data):
        if k > 0:
            kalman.F[0, 0] = model.drift_slope(kalman.x[0, 0])
            kalman.predict(u=k)
        kalman.update(model.reading(y), lambda x: np.array([[model.sensor_slope(x[0, 0])]]), model.sensor)
        means.append(float(kalman.x[0, 0]))
    return means


def unscented_means(model: Model, data: list[float]) -> list[float]:
    points = MerweScaledSigmaPoints(n=1, alpha=1.0, beta=2.0, kappa=2.0)
    kalman = UnscentedKalmanFilter(1, 1, 1.0, model.sensor, lambda x, dt, k: model.drift(x, k), points)
    set_variances(kalman, model)
    kalman.sigmas_f = points.sigma_points(kalman.x, kalman.P)  # The first row has no prediction to set them.
    means = []
    for k, y in enumerate(data):
        if k > 0:
            kalman.predict(k=k)
        kalman.update(model.reading(y))
        means.append(float(kalman.x[0]))
    return means


def report(method: str, setting: str, repeats: int, run: Callable[[], list[float]]) -> None:
    for seed in range(repeats):
        np.random.seed(seed)
        start = time.perf_counter()
        means = run()
        print(method, setting, time.perf_counter() - start, *means, sep=",")


def main() -> None:
    model, repeats = MODELS[sys.argv[1]], int(sys.argv[3])
    data: list[float] = np.loadtxt(sys.argv[2]).tolist()
    for method, qmc in [("particles bootstrap", False), ("particles SQMC", True)]:
        particle_means(model, data[:30], 128, qmc)  # Numba compiles here, off the clock.
        for count in sys.argv[4:]:
            report(method, f"{count} particles", repeats, partial(particle_means, model, data, int(count), qmc))
    report("filterpy EKF", "", repeats, partial(extended_means, model, data))
    report("filterpy UKF", "", repeats, partial(unscented_means, model, data))


if __name__ == "__main__":
    main()
