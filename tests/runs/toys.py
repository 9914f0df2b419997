"""Small models of a user's own, on simulated data, and a way to run a script in a new process."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

import macrosvar as ms
from macrosvar.inference import conditional, gibbs, random_walk
from macrosvar.inference.composition import Block
from macrosvar.kernels.random import normal
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.form import Form, Reads, Structure
from tests.helpers import simulated_var

ROOT = Path(ms.__file__).parents[1]
SETTINGS = {"draws": 60, "warmup": 40, "chains": 2, "seed": 3, "thin": 2, "progress": False}


class Means(ms.Model):
    """Two means, and a scale whose step is tuned in warm-up. Sweep number `fails_at` draws NaN for prices."""

    dims = {"mean": ("equation",)}  # noqa: RUF012
    coords = {"equation": ["output", "prices"]}  # noqa: RUF012

    def __init__(self, shift=0.0, fails_at=0):
        self.data = {"y": np.array([0.3, 1.9]) + shift, "fails_at": float(fails_at)}

    @staticmethod
    def density(data):
        scale = numpyro.sample("scale", dist.Normal())
        numpyro.sample("mean", dist.Normal(data["y"] + scale, 1.0))

    @staticmethod
    def initial(key, data):
        return {"mean": normal(key, (2,)), "scale": 0.0}

    @staticmethod
    def sweep(data):
        def step(key, position, tuning, phase):
            mean = data["y"] + position["scale"] + normal(key, (2,))
            spoiled = (phase.iteration + 1 == data["fails_at"]) & jnp.array([False, True])
            return {"mean": jnp.where(spoiled, jnp.nan, mean)}, tuning, {}

        return gibbs(
            location=Block(lambda position: (), step), scale=random_walk(conditional(Means.density, data, "scale"), 5.0)
        )


@dataclass(frozen=True)
class DriftingForm(Form):
    """It has no registered name. The lags drift, and a latent shock hits all series."""

    def reads(self):
        return Reads(("root",), ("persistence",), ("common",))

    def system(self, draw, constants, date):
        factor = jnp.column_stack([jnp.tril(draw["root"]) + 3 * jnp.eye(3), constants["loadings"]])
        return LinearSystem(draw["persistence"] * jnp.eye(3)[None], jnp.ones((3, 1)), factor)

    def latent(self, draw, constants):
        return draw["common"]

    def advance(self, key, draw, constants):
        return {"persistence": draw["persistence"] + 0.01 * normal(key)}


class Drifting(ms.Model):
    """Draws from a prior: a stand-in for a VAR with a form of its own."""

    def __init__(self):
        table = simulated_var(13)
        self.data, terms = {}, pd.DataFrame({"constant": 1.0}, table.index[1:])
        self.structure = Structure(DriftingForm(), table, terms, {"loadings": np.array([0.5, 1.0, -0.5])})

    @staticmethod
    def density(data):
        for name, shape in {"root": (3, 3), "persistence": (12,), "common": (12, 1)}.items():
            numpyro.sample(name, dist.Normal(jnp.zeros(shape), 0.3))

    @staticmethod
    def initial(key, data):
        z = 0.3 * normal(key, (33,))
        return {"root": z[:9].reshape(3, 3), "persistence": z[9:21], "common": z[21:, None]}

    @staticmethod
    def sweep(data):
        return gibbs(prior=lambda key, position: Drifting.initial(jax.random.fold_in(key, 0), data))


def assert_same_draws(fit, expected):
    xr.testing.assert_identical(fit.posterior, expected.posterior)
    xr.testing.assert_identical(fit.sample_stats, expected.sample_stats)


def first_draws(fit, count):
    return ms.Fit(fit.posterior.isel(draw=slice(count)), fit.sample_stats.isel(draw=slice(count)))


def python(script, *arguments, **environment):
    """Run a script in a new process, and return how it ended."""
    command = [sys.executable, "-c", script, *map(str, arguments)]
    given = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    return subprocess.run(command, cwd=ROOT, env=given, capture_output=True, text=True, timeout=800, check=False)
