"""What the tests of the global VARs with gaps share."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from macrosvar.kernels.gaps import Cells
from macrosvar.runtime.compiling import compiled


@compiled
def _systems_and_law(kind, form, given_rest, data, constants, position):
    draw, law = kind.record(jax.random.key(0), position, data), given_rest(data, position)
    dated = form.reads().dated

    def system(date):
        return form.system(draw | {name: draw[name][date].astype(float) for name in dated}, constants, date)

    slopes = jax.jacfwd(law.coloured)(law.whitened_mean).reshape(len(law.offset), -1)
    systems = jax.vmap(system)(jnp.arange(len(constants["periods"]) - len(constants["slots"]) + 1))
    return draw, systems, law.mean, slopes @ slopes.T


def assert_is_the_stacked_systems_conditional(model, given_rest, position):
    """By dense algebra, on the systems that the outputs see. Those hold their log-variances in single precision."""
    structure, gaps = model.structure, model.data.gaps.gaps
    arguments = structure.form, given_rest, model.data, dict(structure.constants), position
    draw, systems, mean, covariance = jax.device_get(_systems_and_law(type(model), *arguments))
    table = np.nan_to_num(structure.form.completed(draw, structure.constants, structure.observations.to_numpy()))
    (rows, n), order, blocks, targets = table.shape, structure.lags, [], []
    for date, weight in enumerate(structure.date_weights):
        current = np.eye(n) if systems.contemporaneous is None else systems.contemporaneous[date]
        white = weight**0.5 * np.linalg.inv(np.linalg.cholesky(systems.factor[date] @ systems.factor[date].T))
        row = np.hstack([*-systems.lags[date][::-1], current])
        blocks.append(np.pad(white @ row, ((0, 0), (date * n, (rows - date - order - 1) * n))))
        targets.append(white @ systems.exogenous[date] @ structure.exogenous.to_numpy()[date])
    for (row, column), tied, centre, sd in zip(gaps.opening.places.T, *gaps.opening[1:4], strict=True):
        blocks.append((np.eye(1, rows * n, row * n + column) - tied * np.eye(1, rows * n, (row + 1) * n + column)) / sd)
        targets.append([centre / sd])
    whole, free = np.vstack(blocks), np.ravel_multi_index(gaps.cells.places, table.shape)
    expected = np.linalg.inv(whole[:, free].T @ whole[:, free])
    centre = expected @ whole[:, free].T @ (np.concatenate(targets) - whole @ table.ravel())
    sds = np.sqrt(np.diag(expected))
    np.testing.assert_allclose((mean - centre) / sds, 0, atol=1e-4)
    np.testing.assert_allclose((covariance - expected) / sds / sds[:, None], 0, atol=1e-5)


def every_cell(gaps):
    """Gaps that cover the whole table, by which a model's arrays can be made for any values."""
    size = gaps.table.size
    cells = Cells(
        np.indices(gaps.table.shape).reshape(2, -1), np.arange(size)[:, None], np.ones((size, 1)), np.zeros(size)
    )
    return gaps._replace(cells=cells, series=np.arange(gaps.table.shape[1]))


def assert_covers(fit, truth, withheld):
    """The share of withheld values within the bands is binomial, if they are far enough apart."""
    ranks = (fit.completed().draws.to_numpy() < truth).mean(axis=0)[withheld]
    for prob in (0.5, 0.9):
        assert stats.binomtest(int((np.abs(ranks - 0.5) < prob / 2).sum()), len(ranks), prob).pvalue > 1e-3
