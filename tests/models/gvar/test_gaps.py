"""A GVAR on a ragged panel. The data are simulated, except where the `shared` fixture gives them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density

import macrosvar as ms
from macrosvar.inference import check_joint
from macrosvar.kernels import random
from macrosvar.models.gvar import GVARPrior, sampler
from macrosvar.models.gvar.arrays import VariancePrior
from macrosvar.models.gvar.missing import gaps
from macrosvar.runtime.compiling import compiled, on_device
from tests.models.ragged_panels import assert_covers, assert_is_the_stacked_systems_conditional, every_cell

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.ConvergenceWarning")


@pytest.fixture(scope="module")
def holed(ragged):
    """A country that starts late, a series that all lack at the end, a hole in a global series, and an empty date."""
    frame = ragged.to_frame()
    frame.loc[:"2002Q1", "DE"] = frame.loc["2009Q3":, (slice(None), "y")] = np.nan
    frame.loc["2004Q2":"2004Q3", ("global", "oil")] = frame.loc["2006Q1"] = np.nan
    return ms.Panel(frame, allow_missing=True)


def some_position(model):
    rng, data = np.random.default_rng(0), model.data
    shapes = jax.eval_shape(lambda key: model.initial(key, data), jax.random.key(0))
    at = {name: rng.uniform(0.05, 0.3, value.shape) for name, value in shapes.items()}
    at["slopes"] *= data.shrinkage.free * rng.choice([-1, 1], at["slopes"].shape)
    return at | {"missing_values": at["missing_values"] + data.gaps.gaps.start}


@pytest.fixture(scope="module")
def model(holed, yearly):
    lags = {"US": 2, "DE": 1, "JP": 2, "BR": 1}
    return ms.GVAR(holed, yearly, lags, foreign_lags=1, units={"US": "oil"}, trend=True, missing="draw")


def test_the_missing_values_are_those_of_the_stacked_system(model, x64):
    assert_is_the_stacked_systems_conditional(model, gaps.missing_given_rest, some_position(model))


def test_they_are_so_with_constant_variances_and_weights_on_the_dates(holed, yearly, x64):
    options = {"stochastic_volatility": False, "downweight": {"2006": 0.1, "2004Q4": 0}, "missing": "draw"}
    model = ms.GVAR(holed, yearly.average(), 1, **options)
    assert_is_the_stacked_systems_conditional(model, gaps.missing_given_rest, some_position(model))


def test_an_absent_partner_enters_the_averages_with_its_drawn_values_and_its_usual_weight(model, yearly, x64):
    position, layout, data = some_position(model), model._layout, model.data
    table = layout.observations.to_numpy(copy=True)
    table[np.isnan(table)] = position["missing_values"]
    x = replace(layout, observations=pd.DataFrame(table, columns=layout.observations.columns)).x[layout.rank == 0]
    expected = (x - data.scales.x_centre[:, None]) @ data.scales.basis
    np.testing.assert_allclose(compiled(lambda *both: gaps.at(*both).x)(data, position), expected, atol=1e-11)


def test_the_jacobian_is_that_of_the_missing_block_of_the_stacked_system(model, x64):
    position, structure = some_position(model), model.structure

    @compiled
    def parts(data, constants, position):
        draw = model.record(jax.random.key(0), position, data)
        draw["log_variance"] = draw["log_variance"][0]
        matrices = jax.vmap(lambda date: structure.form.system(draw, constants, date).contemporaneous)(jnp.arange(38))
        whole = log_density(model.density, (data,), {}, position)[0]
        without = data._replace(gaps=data.gaps._replace(sets=None))
        return matrices, whole - log_density(model.density, (without,), {}, position)[0]

    matrices, found = jax.device_get(parts(model.data, dict(structure.constants), position))
    absent = structure.observations.isna().to_numpy()[2:]
    expected = sum(np.linalg.slogdet(own[rows][:, rows])[1] for own, rows in zip(matrices, absent, strict=True))
    assert abs(expected) > 0.01
    assert found == pytest.approx(expected, abs=1e-8)


def test_one_absent_country_needs_no_jacobian(ragged, yearly):
    frame = ragged.to_frame()
    frame.loc[:"2002Q1", "DE"] = np.nan
    assert ms.GVAR(ms.Panel(frame, allow_missing=True), yearly, 1, missing="draw").data.gaps.sets is None


def test_what_cannot_be_drawn_is_refused_by_name(holed, yearly):
    with pytest.raises(ms.DataError, match='missing="draw"'):
        ms.GVAR(holed, yearly, 1)
    with pytest.raises(ms.SpecificationError, match=r'rank= .* missing="draw"'):
        ms.GVAR(holed, yearly, 1, rank=1, missing="draw")
    with pytest.raises(ms.DataError, match='missing="draw"'):
        ms.GVAR(holed, yearly, 1, missing="draw").choose_ranks()


def joint(ragged, power, sweeps):
    """The outputs determine each other, and are missing at every date that counts, so the model generates data."""
    frame = ragged.select(["US", "DE"], ["y", "p"], end="2002Q4").to_frame()
    frame.loc["2001Q3":, (slice(None), "y")] = frame.loc["2002Q2", ("US", "p")] = np.nan
    prior = GVARPrior(persistence=0.3, constant_variance=1.0, standardize=False)
    options = {
        "foreign": ["y"],
        "foreign_lags": 0,
        "stochastic_volatility": False,
        "downweight": {("2000Q2", "2001Q2"): 0},
    }
    weights = pd.DataFrame(1 - np.eye(2), ["US", "DE"], ["US", "DE"])
    model = ms.GVAR(ms.Panel(frame, allow_missing=True), weights, 1, prior=prior, missing="draw", **options)
    shrinkage = model.data.shrinkage._replace(expected=np.full(5, 0.4))
    given, own = model.data._replace(errors=VariancePrior(3.0, 2.0), shrinkage=shrinkage), model.data.gaps.gaps
    everywhere = on_device(gaps.with_gaps(given, model._layout, every_cell(own), model.structure.date_weights))
    sets = given.gaps.sets._replace(counts=power * given.gaps.sets.counts)
    data = on_device(given._replace(gaps=given.gaps._replace(sets=sets)))

    def prior_draw(key):
        keys, free = jax.random.split(key, 4), data.shrinkage.free
        at = data.shrinkage.sample(keys[0])
        mean, variance = data.shrinkage.moments(at)
        at["slopes"] = jnp.where(free, mean + jnp.sqrt(variance) * random.normal(keys[1], free.shape), 0)
        at["terms"] = random.normal(keys[2], (*free.shape[:2], data.terms))
        return at | {"variance": 2 / random.gamma(keys[3], jnp.full(4, 3.0)), "missing_values": 0 * own.start}

    def simulate(key, at):
        system = model.structure.form.system(model.record(key, at, data), model.structure.constants, 0)

        def step(past, noise):
            value = system.solver()(system.lags[0] @ past + system.exogenous[:, 0] + system.factor @ noise)
            return value, value

        table = jnp.concatenate([own.table[:6], jax.lax.scan(step, own.table[5], random.normal(key, (6, 4)))[1]])
        moved = data.gaps._replace(gaps=data.gaps.gaps._replace(table=table))
        return gaps.at(everywhere, {"missing_values": table.ravel()})._replace(gaps=moved)

    def truth(simulated):
        return simulated.gaps.gaps.table[*own.cells.places]

    def sweep(simulated):
        inner = gaps.sweep(simulated)

        def init(position, _):
            state = inner.init(position | {"missing_values": truth(simulated)})
            steps = {"coefficients": jnp.log(jnp.array([0.6, 1.0]))}
            return state._replace(tuning=state.tuning | steps)

        return inner._replace(init=init)

    def statistics(at, simulated):
        at = at | {"missing_values": jnp.where(at["missing_values"].any(), at["missing_values"], truth(simulated))}
        jacobian = everywhere.gaps.sets.log_jacobian(data, data.unpack(at["slopes"], at["terms"])[0])
        return at | {"jacobian": jacobian, "fit": (sampler.independent_errors(gaps.at(simulated, at), at) ** 2).sum(0)}

    return check_joint(prior_draw, simulate, sweep, statistics=statistics, replications=3000, sweeps=sweeps)


@pytest.mark.slow
def test_the_sweep_keeps_the_joint_distribution(ragged, x64):
    assert joint(ragged, 1, sweeps=6)


@pytest.mark.slow
def test_a_wrong_power_of_the_jacobian_is_caught(ragged, x64):
    """Without any, the chains run to a singular system."""
    check = joint(ragged, 1.5, sweeps=3)
    assert check.limit < check.statistic < np.inf


@pytest.mark.slow
def test_withheld_values_are_covered_and_an_entry_puts_no_jump_into_the_averages():
    """The late country's level is far from the others', so rescaling the weights over those present would jump."""
    simulation = ms.simulate.global_var(5, 2, 300)
    truth, weights = simulation.data.to_frame(), simulation.weights.matrix()
    late = weights.iloc[0].idxmax()
    truth[late] += 100
    withheld = (np.random.default_rng(0).random(truth.shape) < 0.08) & (np.arange(300) > 100)[:, None]
    frame = truth.mask(withheld)
    frame.loc[: frame.index[99], late] = np.nan
    model = ms.GVAR(ms.Panel(frame, allow_missing=True), weights, 1, stochastic_volatility=False, missing="draw")
    fit = model.sample(300, 200, chains=1, progress=False)
    assert_covers(fit, truth.to_numpy(), withheld)

    series = truth.columns[0][1]
    known, shares = truth.xs(series, axis=1, level=1), weights.iloc[0]
    usual, present = (known @ shares).diff().std(), frame.xs(series, axis=1, level=1)
    rescaled = (present.fillna(0) @ shares) / (present.notna() @ shares)
    changes = np.diff(fit.completed({"series": series}).draws.to_numpy() @ shares.to_numpy(), axis=1)
    assert rescaled.diff().iloc[100] > 20 * usual
    assert np.sqrt((changes[:, :100] ** 2).mean(axis=0)).max() < 3 * usual


def test_the_real_unemployment_series_cut_no_other_series(shared):
    folder = shared / "data" / "gvar_monthly"
    whole, weights = ms.read_panel(folder / "panel.csv"), ms.read_weights(folder / "weights.csv")
    rates = ms.read_panel(folder / "unemployment_eu.csv", allow_missing=True).to_frame().drop(columns="LU", level=0)
    panel = ms.Panel(whole.to_frame().join(rates), allow_missing=True)
    model = ms.GVAR(panel, weights, 1, missing="draw")
    assert model.structure.dates.equals(whole.dates[1:])
    assert len(model.coords["gap"]) == 14 * 73 + 2 + 1  # from 2015-06; Britain and Greece end sooner
    assert sorted(model.data.gaps.sets.counts) == [1, 73]
