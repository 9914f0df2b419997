"""A layout's equations as the sampler sees them: centred, scaled, and with each one's regressors in its first slots."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from macrosvar.errors import DataError
from macrosvar.models.gvar.layout import Layout
from macrosvar.models.parts.design import require_full_rank

Changes = Float[np.ndarray, "equation regressor regressor"]
_PERSISTENT = 0.7  # the first autoregressive coefficient from which a series counts as a level


class Scaling(NamedTuple):
    """How the sampler's equations come from the layout's.

    It sees ``(y - y_mean) / y_sd`` and ``(x - x_mean) @ changes * ratio / y_sd``; ``ratio`` is zero for a regressor
    that an equation lacks, and ``constant`` is one at the constant. ``changes`` is None for the identity.
    """

    slot: Int[Any, "equation regressor"]
    ratio: Float[Any, "equation regressor"]
    x_mean: Float[Any, "equation regressor"]
    y_mean: Float[Any, " equation"]
    y_sd: Float[Any, " equation"]
    constant: Float[Any, " regressor"]
    changes: Float[Any, "equation regressor regressor"] | None = None


class Design(NamedTuple):
    """The scaled regressions. ``order`` is the regressor in each slot; ``trained`` is from `trained_design`."""

    layout: Layout
    y: Float[np.ndarray, "date equation"]
    x: Float[np.ndarray, "equation date slot"]
    order: Int[np.ndarray, "equation slot"]
    scaling: Scaling
    trained: Float[np.ndarray, "equation regressor"] | None = None

    def slots(self, values: Any) -> Any:
        """Values by equation and regressor, as an array by slot and equation."""
        return np.take_along_axis(np.broadcast_to(values, self.layout.mask.shape), self.order, axis=1).T

    @property
    def free(self) -> Bool[np.ndarray, "slot equation"]:
        return np.asarray(self.slots(self.layout.mask))


def scaled_design(
    layout: Layout,
    standardize: bool,
    error_sd: Float[np.ndarray, " equation"] | None = None,
    changes: Changes | None = None,
) -> Design:
    """If ``standardize``, regressors have unit mean squares, and each equation is divided by ``error_sd`` or else by
    its series' root mean square. Both sides are first centred if there is a constant.
    """
    y, x, mask = layout.y, layout.x, layout.mask
    constant = np.array(layout.regressors) == "constant"
    centred = standardize and constant.any()
    y_mean, x_mean = y.mean(axis=0) * centred, x.mean(axis=1) * ~constant * centred
    y, x = y - y_mean, x - x_mean[:, None]
    x = x if changes is None else x @ changes
    y_sd, x_sd = np.sqrt((y**2).mean(axis=0)) if error_sd is None else error_sd, np.sqrt((x**2).mean(axis=1))
    if len(empty := np.argwhere(mask & (x_sd <= 1e-12 * np.abs(x_mean)))):
        name, regressor = layout.variables.names[empty[0, 0]], layout.regressors[empty[0, 1]]
        raise DataError(f"{regressor!r} never moves in the equation of {name!r}. Leave that series out.")
    y_sd, x_sd = np.where(standardize, y_sd, 1), np.where(mask & standardize, x_sd, 1)
    ratio = mask * y_sd[:, None] / x_sd
    return _packed(layout, y, x, Scaling(_slots(mask), ratio, x_mean, y_mean, y_sd, constant.astype(float), changes))


def trained_design(layout: Layout, dates: int, standardize: bool) -> Design:
    """The dates after a training sample, in which the least-squares coefficients, ``trained``, are made independent.

    Each regressor is replaced by the part that the earlier ones do not explain, scaled so that its coefficient has
    variance one. The current own series come last, so they become reduced-form errors. If ``standardize``, an
    equation is divided by its error's sd in the training sample.
    """
    (equations, count), names = layout.mask.shape, np.array(layout.regressors)
    changes, (ratio, trained) = np.tile(np.eye(count), (equations, 1, 1)), np.zeros((2, equations, count))
    error_sd = np.zeros(equations)
    for row, (kinds, name) in enumerate(zip(layout.kinds, layout.variables.names, strict=True)):
        used = np.array(sorted(np.flatnonzero(kinds != ""), key=lambda column: kinds[column] == "triangular"))
        if dates < len(used) + 2:
            raise DataError(f"{name!r} has {len(used)} regressors, so it needs {len(used) + 2} training dates or more.")
        both = np.column_stack([layout.x[row, :dates][:, used], layout.y[:dates, row]])
        require_full_rank(both, [*names[used].tolist(), name], f"That is the training sample of {name!r}: lengthen it.")
        root = np.linalg.qr(both, mode="r")
        root *= np.sign(np.diagonal(root))[:, None]
        error_sd[row], inverse = root[-1, -1] / np.sqrt(dates - len(used)), np.linalg.inv(root[:-1, :-1])
        changes[row][np.ix_(used, used)] = inverse / np.diagonal(inverse)
        ratio[row, used], trained[row, used] = error_sd[row] * np.diagonal(inverse), root[:-1, -1] / error_sd[row]
    later, zeros, constant = layout.later(dates), np.zeros(ratio.shape), (names == "constant").astype(float)
    y_sd = np.where(standardize, error_sd, 1)
    scaling = Scaling(_slots(layout.mask), ratio, zeros, zeros[:, 0], y_sd, constant, changes)
    return _packed(later, later.y, later.x @ changes, scaling)._replace(trained=trained)


def _slots(mask: Bool[np.ndarray, "equation regressor"]) -> Int[np.ndarray, "equation regressor"]:
    return np.where(mask, mask.cumsum(axis=1) - 1, 0)


def _packed(
    layout: Layout,
    y: Float[np.ndarray, "date equation"],
    x: Float[np.ndarray, "equation date regressor"],
    scaling: Scaling,
) -> Design:
    """The design from its two sides before they are scaled."""
    order = np.argsort(~layout.mask, axis=1, kind="stable")[:, : layout.mask.sum(axis=1).max()]
    x = x * (scaling.ratio / scaling.y_sd[:, None])[:, None]
    return Design(layout, y / scaling.y_sd, np.take_along_axis(x, order[:, None], axis=2), order, scaling)


def in_levels(values: Float[np.ndarray, "date *series"]) -> Bool[np.ndarray, "*series"]:
    """Whether each series is persistent, by least squares on its first lag and a constant."""
    before, after = (part - part.mean(axis=0) for part in (values[:-1], values[1:]))
    return np.asarray((before * after).sum(axis=0) > _PERSISTENT * (before**2).sum(axis=0))


def level_changes(layout: Layout) -> Changes | None:
    """`Layout.changes` for the regressors that are in levels; None if no regressor is affected."""
    changes = layout.changes(in_levels(layout.x.swapaxes(0, 1)))
    return changes if (changes < 0).any() else None
