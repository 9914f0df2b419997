"""A FactorGVAR on a ragged panel. All data are simulated."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import macrosvar as ms
from macrosvar.inference import check_joint, gibbs
from macrosvar.kernels import random
from macrosvar.models.factor_gvar import gaps
from macrosvar.models.factor_gvar.arrays import build, common_part
from macrosvar.models.gvar.stacking import stack
from macrosvar.runtime.compiling import compiled, on_device
from tests.models.factor_gvar.simulated import BANKS, WEIGHTS, economy
from tests.models.factor_gvar.test_sampler import PRIORS, draw_prior
from tests.models.ragged_panels import assert_covers, assert_is_the_stacked_systems_conditional, every_cell

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.ConvergenceWarning")


@functools.cache
def small(late=True):
    """A country that starts late, holes, an aggregate that ends early, and missing surprises."""
    panel, aggregates = economy(14)
    frame, aggregates = panel.frame, aggregates.fillna(0.5)
    aggregates.iloc[[0, 5, 6], 0] = aggregates.iloc[[7, 13], 4] = frame.iloc[[6, 7, 13], 2] = frame.iloc[13, 4] = np.nan
    frame.iloc[: 4 * late, :2] = np.nan
    options = {"factors": 3, "surprises": BANKS, "prior": PRIORS["default"], "missing": "draw"}
    return ms.FactorGVAR(ms.Panel(frame, allow_missing=True), WEIGHTS, aggregates, 2, **options)


def some_position(model):
    rng, data = np.random.default_rng(0), model.data
    shapes = jax.eval_shape(lambda key: model.initial(key, data), jax.random.key(0))
    at = {key: rng.uniform(0.1, 0.4, value.shape) + 2 * (key == "degrees_of_freedom") for key, value in shapes.items()}
    at["country_coefficients"] *= data.country_free
    at["aggregate_coefficients"] *= data.aggregate_free
    at["loadings"] *= 3 * data.loading_free
    return at | {"missing_values": at["missing_values"] + data.gaps.gaps.start}


def test_the_missing_values_are_those_of_the_stacked_system(x64):
    assert_is_the_stacked_systems_conditional(small(), gaps.missing_given_rest, some_position(small()))


def test_the_other_blocks_see_the_arrays_of_the_completed_panel(x64):
    model = small()
    position, standard = some_position(model), model._standard
    table = standard.layout.observations.to_numpy(copy=True)
    rows, columns = model.data.gaps.gaps.cells.places
    table[rows, columns] = (position["missing_values"] - standard.centres[columns]) / standard.scales[columns]
    layout = replace(standard.layout, observations=0 * standard.layout.observations + table)
    expected = build(layout, model.coords["pooled_series"], standard.scales, 3, model.prior, (2, 2), False)
    found = compiled(gaps.at)(model.data, position)
    for name in ("values", "local", "averages"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-12)


def joint(sweep):
    """The missing values are simulated with the data, and the sweep starts from them."""
    model = small(late=False)
    own, layout, centres = model.data.gaps.gaps, model._standard.layout, model._standard.centres
    data, everywhere = on_device(model.data), on_device(gaps.with_gaps(model.data, layout, every_cell(own)))

    def simulate(key, at):
        system = stack(data.coefficients(at)[:, data.columns], None, layout.constants(), None, contemporaneous=False)
        errors = common_part(at) + random.normal(key, (12, 10)) / jnp.sqrt(data.weights(at))
        errors = errors.at[data.missing[0, 1:] - 2, 0].set(at["missing"][1:])
        errors = jnp.linalg.solve(jnp.eye(10) - jnp.pad(data.impacts(at), ((0, 0), (0, 6))), errors.T).T

        def step(past, error):
            value = system.lags[0] @ past[1] + system.lags[1] @ past[0] + system.exogenous[:, 0] + error
            return jnp.stack([past[1], value]), value

        first = data.completed(at)[:2]
        table = centres + data.scales * jnp.concatenate([first, jax.lax.scan(step, first, errors)[1]])
        return gaps.at(everywhere, {"missing_values": table.ravel()})._replace(
            gaps=data.gaps._replace(gaps=data.gaps.gaps._replace(table=table))
        )

    def truth(simulated):
        return {"missing_values": simulated.gaps.gaps.table[*own.cells.places]}

    def from_truth(simulated):
        inner = sweep(simulated)
        return inner._replace(init=lambda position, _: inner.init(position | truth(simulated)))

    def statistics(at, simulated):
        at = at | jax.lax.cond(
            at["missing_values"].any(), lambda: {"missing_values": at["missing_values"]}, lambda: truth(simulated)
        )
        errors = (gaps.at(simulated, at).residuals(at) - common_part(at)) ** 2 * simulated.weights(at)
        return {name: value for name, value in at.items() if name != "log_variance"} | {"errors": errors}

    def prior(key):
        return draw_prior(data, key) | {"missing_values": jnp.zeros(len(own.start))}

    return check_joint(prior, simulate, from_truth, statistics=statistics, replications=1500, sweeps=1)


@pytest.mark.slow
def test_the_block_keeps_the_joint_distribution(x64):
    assert joint(lambda data: gibbs(missing=functools.partial(gaps.draw_missing, data)))


@pytest.mark.slow
def test_leaving_the_factors_as_they_were_is_caught(x64):
    def planted(data):
        return gibbs(planted=lambda key, at: {"missing_values": gaps.missing_given_rest(data, at).sample(key)})

    check = joint(planted)
    assert check.limit < check.statistic < np.inf


@pytest.mark.slow
def test_the_bands_cover_withheld_values_and_the_deviance_is_of_the_others():
    panel, aggregates = economy(300)
    truth = np.column_stack([aggregates, panel.frame])
    withheld = (np.random.default_rng(0).random(truth.shape) < 0.1) & (np.arange(10) >= 4)
    frame, aggregates = panel.frame.mask(withheld[:, 5:]), aggregates.mask(withheld[:, :5])
    frame.iloc[:60, 4] = np.nan
    model = ms.FactorGVAR(
        ms.Panel(frame, allow_missing=True), WEIGHTS, aggregates, 1, factors=2, surprises=BANKS, missing="draw"
    )
    fit = model.sample(300, 200, chains=1, progress=False)
    assert_covers(fit, truth, withheld)
    np.testing.assert_allclose(fit.posterior["deviance"], -2 * fit.log_likelihood().sum("date"), rtol=1e-5)


def test_gaps_are_refused_unless_they_are_to_be_drawn():
    panel, aggregates = economy(30)
    frame = panel.frame
    frame.iloc[3, 0] = np.nan
    with pytest.raises(ms.DataError, match='missing="draw"'):
        ms.FactorGVAR(ms.Panel(frame, allow_missing=True), WEIGHTS, aggregates, 1, surprises=BANKS)
    model = ms.FactorGVAR(panel, WEIGHTS, aggregates.iloc[8:], 1, surprises=BANKS, missing="draw")
    assert model.structure.observations["rate"].isna().sum() == 8
