"""Small loops for requirements, each with a simulator that shares no code with the package."""

from dataclasses import dataclass

import numpy as np

import loopcert as lc
from loopcert.systems import NonlinearPlant
from loopcert.systems.equations.description import Equations


def scalar(following, gain=0.0, **keys):
    """x(t+1) = `following`, under u = gain·x."""
    plant = NonlinearPlant(Equations(["x"], ["u"], next={"x": following}, **keys))
    return lc.Loop(plant, lc.Network.mlp([[[gain]]]))


def disturbed(size=0.1):
    """x(t+1) = x / 2 + w, which ends within ±2·size."""
    return scalar("x + u + w", -0.5, parameters={"w": (-size, size)}, varying=["w"])


def asking(start, horizon=None, **requirement):
    """A requirements file with one requirement. A range that is no table is that of x."""
    document = {"start": start if isinstance(start, dict) else {"x": start}, "require": [requirement]}
    return document if horizon is None else document | {"horizon": horizon}


@dataclass
class Pendulum:
    """A random damped pendulum with a set-point r, under a recurrent controller, with any of the uncertainties."""

    weights: np.ndarray
    damping: float
    method: str
    wind: float
    set_point: float
    sensor: float
    gain: tuple
    gain_varies: bool
    delay: tuple

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)
        has = rng.random(6) < 0.5
        return cls(
            rng.uniform(0.7, 1.3, 3) * [1.0, 0.6, 0.2],
            rng.uniform(1.5, 2.5),
            ("euler", "rk4")[seed % 2],
            0.1 * has[0],
            0.1 * has[1],
            0.005 * has[2],
            (0.9, 1.1) if has[3] else (1.0, 1.0),
            bool(has[3] and has[4]),
            (0, 1) if has[5] else (0, 0),
        )

    @property
    def loop(self):
        parameters = {"c": self.damping, "wind": (-self.wind, self.wind), "r": (0.0, self.set_point)}
        equations = Equations(
            ["a", "v"],
            ["torque"],
            derivative={"a": "v", "v": "-sin(a) - c * v + torque + wind"},
            outputs=["a - r", "v"],
            define={"power": "torque * v"},
            parameters=parameters,
            varying=["wind"],
            dt=0.2,
            method=self.method,
        )
        layers = [
            lc.Layer([self.weights[:2]], [0.0], "tanh", R=[self.weights[2:]]),
            lc.Layer([[-1.5]], [0.0], "linear"),
        ]
        loop = lc.Loop(NonlinearPlant(equations), lc.Network(layers), input_limit=0.6)
        return loop.uncertain(gain=self.gain, gain_varies=self.gain_varies, measurement=self.sensor, delay=self.delay)

    def run(self, a, v, memory, r, delay, winds, errors, gains):
        """The signals by name, with one row a step. `winds`, `errors` and `gains` have one too."""
        line, rows = [0 * a] * delay, []
        for wind, error, gain in zip(winds, errors, gains, strict=True):
            memory = np.tanh(self.weights @ np.array([a - r + error[0], v + error[1], memory]))
            line.append(np.clip(-1.5 * memory, -0.6, 0.6))
            torque = gain * line.pop(0)
            rows.append((a, v, torque))

            def rates(x, push=torque + wind):
                return np.array([x[1], -np.sin(x[0]) - self.damping * x[1] + push])

            x = np.array([a, v])
            k1 = rates(x)
            if self.method == "euler":
                a, v = x + 0.2 * k1
            else:
                k2 = rates(x + 0.1 * k1)
                k3 = rates(x + 0.1 * k2)
                a, v = x + 0.2 / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + 0.2 * k3))
        return dict(zip(("a", "v", "torque"), np.array(rows).swapaxes(0, 1), strict=True)) | {"r": r}

    def sampled(self, box, steps, delay, count=2000):
        """From starts of the box over (a, v, memory), many of them at its corners, under signals that switch."""
        rng = np.random.default_rng(1)

        def between(low, high, *shape):
            return low + (high - low) * np.clip(rng.uniform(-1, 2, (*shape, count)), 0, 1)

        def switching(low, high, *shape):
            flips = rng.random((steps, *shape, count)) < rng.choice([0, 0.05, 0.3], count)
            return np.where((np.cumsum(flips, axis=0) + rng.integers(2, size=(*shape, count))) % 2, low, high)

        gains = switching(*self.gain) if self.gain_varies else np.tile(between(*self.gain), (steps, 1))
        noise = switching(-self.wind, self.wind), switching(-self.sensor, self.sensor, 2)
        return self.run(*(between(*ends) for ends in box), between(0, self.set_point), delay, *noise, gains)

    def replayed(self, broken):
        """The signals of a counterexample, whose inputs must all be within their ranges."""
        given, steps = broken.parameters | broken.disturbances, len(broken.trajectory)
        winds, first, second = (
            given.get(name, np.zeros(steps)) for name in ("wind", "the error in y[0]", "the error in y[1]")
        )
        gains, r = np.broadcast_to(given.get("the actuator's gain", 1.0), steps), given.get("r", 0.0)
        assert abs(winds).max() <= self.wind and abs(np.array([first, second])).max() <= self.sensor
        assert self.gain[0] <= gains.min() and gains.max() <= self.gain[1] and 0 <= r <= self.set_point
        assert self.delay[0] <= broken.delay <= self.delay[1]
        return self.run(*broken.state, *broken.memory, r, broken.delay, winds, np.array([first, second]).T, gains)
