"""The missing values of an `SVAR`, as an option that works under every prior and law of the errors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from macrosvar.inference.blocks import exact
from macrosvar.inference.composition import Block, Position, described
from macrosvar.kernels.banded import Banded
from macrosvar.kernels.gaps import Columns, Gaps, conditional
from macrosvar.models.parts.design import Design
from macrosvar.models.parts.gaps import ABOUT, gap_sites
from macrosvar.models.svar.layout import VARData
from macrosvar.models.svar.parts import errors_of
from macrosvar.structure.gaps import MISSING


class MissingValues(NamedTuple):
    """An `Option`. The rows after the dummy observations are the dates ``kept``, each times its ``roots``."""

    gaps: Gaps
    kept: Int[Any, " row"]
    roots: Float[Any, " row"]

    @classmethod
    def of(cls, gaps: Gaps, design: Design) -> "MissingValues":
        kept = np.flatnonzero(design.roots)
        return cls(gaps._replace(dates=np.searchsorted(kept, gaps.dates)), kept, design.roots[kept])

    @property
    def collapsed(self) -> bool:
        return False

    def applied(self, data: VARData, position: Position) -> VARData:
        if len(data.y) == data.dummies:  # the prior alone
            return data
        table, lags, first = self.gaps.completed(position[MISSING]), data.lags, data.dummies
        rows = jnp.concatenate([table[lags - lag : len(table) - lag] for lag in range(lags + 1)], axis=1)
        rows = self.roots[:, None] * (rows if len(rows) == len(self.kept) else rows[self.kept])
        y, past = jnp.split(rows, [table.shape[1]], axis=1)
        x = jnp.concatenate([past, data.x[first:, past.shape[1] :]], axis=1)
        return data._replace(y=jnp.concatenate([data.y[:first], y]), x=jnp.concatenate([data.x[:first], x]))

    def sites(self, data: VARData, position: Position) -> Position:
        return gap_sites(self.gaps)

    def start(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        return {MISSING: jnp.asarray(self.gaps.start)}

    def blocks(self, data: VARData) -> dict[str, Block]:
        if len(data.y) == data.dummies:
            return {}
        return {MISSING: described(exact(MISSING, lambda position: self.given_rest(data, position)), ABOUT)}

    def given_rest(self, data: VARData, position: Position) -> Banded:
        rows, coefficients, n = data.at(position), data.coefficients(position["free"]), data.y.shape[1]
        effects = jnp.concatenate([jnp.eye(n), -coefficients[:, : n * data.lags].T]).reshape(-1, n, n)
        effects, roots = effects[:, self.gaps.series], jnp.asarray(self.roots)
        errors = (rows.y - rows.x @ coefficients.T)[rows.dummies :] / roots[:, None]
        whitening = errors_of(data).whitening(rows, position)
        if shared := len(whitening) == 1:
            effects, errors = effects @ whitening[0].T, errors @ whitening[0].T

        def weigh(columns: Columns, date: Int[Array, ""]) -> Columns:
            return roots[date] ** 2 * (columns if shared else columns @ whitening[date].T @ whitening[date])

        return conditional(self.gaps, position[MISSING], effects, errors, weigh)
