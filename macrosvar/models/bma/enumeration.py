"""Exact averages over all models, at a constant cost for each.

A binary tree leaves out or partials out one regressor at each level, so a leaf's residual sum of squares takes a few
operations. On the way back, each node turns the moments of the later coefficients into those of its own by one step
of back substitution, so no model's coefficients are ever formed. Thousands of nodes are handled as one vector, which
NumPy does at full speed and with nothing to compile.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from macrosvar.models.bma.space import Averages, Best, Space

_WIDE = 13  # the first levels are taken side by side, and the others depth first, to stay in the cache
_REPORTED = 10  # progress is reported at this many levels above the leaves
_NEGLIGIBLE = -600.0  # the best score is within a few hundred of zero, given the limits on g and K

Matrices = Float[np.ndarray, "rest rest node"]
PerNode = Float[np.ndarray, " node"]


def enumerate_models(space: Space, keep: int, advance: Callable[[int], object]) -> tuple[Averages, Best]:
    """The averages and the ``keep`` best models. ``advance`` is told of each batch of models done."""
    tree = _Tree(space, keep, advance)
    moments, misfit = tree.visit(space.gram[..., None], 0, 0)
    total, count = moments[-1, -1, 0], space.candidates
    first = -space.shrinkage * moments[-1, :-1, 0] / total
    second = space.shrinkage**2 * moments[:-1, :-1, 0] / total
    rows = np.vstack([np.eye(count), space.functionals])
    sizes = np.bincount(tree.sizes.ravel(), tree.weights.ravel(), count + 1) / total
    variance = misfit[0] / total / (space.dof - 2)
    averages = Averages(tree.inclusion / total, rows @ first, ((rows @ second) * rows).sum(axis=1), variance, sizes)
    order = np.argsort(-tree.scores, kind="stable")[:keep]
    included = (tree.codes[order, None] >> np.arange(count)) % 2 == 1
    return averages, Best(included, tree.scores[order] + tree.reference, np.exp(tree.scores[order]) / total)


class _Tree:
    """A model's code has bit j set if it holds regressor j. Node i of a vector has the code i in its low bits."""

    def __init__(self, space: Space, keep: int, advance: Callable[[int], object]) -> None:
        self.space, self.keep, self.advance = space, keep, advance
        count, self.wide = space.candidates, min(space.candidates, _WIDE)
        low = (np.arange(2**self.wide)[:, None] >> np.arange(self.wide)) % 2
        self.sizes = np.arange(count - self.wide + 1)[:, None] + low.sum(axis=1)  # by the number of high bits
        # No model fits better than the full one, so the best score lies between its score and this bound.
        fit = -space.dof / 2 * np.log(space.misfit(np.linalg.cholesky(space.gram + _last(count))[-1, -1] ** 2 - 1))
        self.reference = fit + (space.log_weight[-1] + space.log_weight.max()) / 2
        self.log_weight = space.log_weight[self.sizes] - self.reference
        self.weights, self.inclusion = np.zeros(self.sizes.shape), np.zeros(count)
        self.scores, self.codes, self.threshold = np.zeros(0), np.zeros(0, np.int64), -np.inf

    def visit(self, gram: Matrices, level: int, code: int) -> tuple[Matrices, PerNode]:
        """Sums over the models below each node, weighted by their posterior: of ``v v'``, and of the misfit.

        ``gram`` is of the regressors from ``level`` on and y, given those already in, and ``v`` holds those
        regressors' coefficients over δ, then -1.
        """
        if len(gram) == 1:
            return self._leaves(gram[0, 0], code)
        slopes, rest = gram[0, 1:] / gram[0, 0], gram[1:, 1:]
        partialled = slopes[:, None] * gram[0, 1:]
        np.subtract(rest, partialled, out=partialled)
        if level < self.wide:
            both = self.visit(np.concatenate([rest, partialled], axis=-1), level + 1, code)
            (without, held), (misfit_without, misfit) = (np.split(part, 2, axis=-1) for part in both)
        else:
            without, misfit_without = self.visit(rest, level + 1, code)
            held, misfit = self.visit(partialled, level + 1, code | 1 << level)
        self.inclusion[level] += held[-1, -1].sum()
        if level == max(self.space.candidates - _REPORTED, self.wide):
            self.advance(gram.shape[-1] << self.space.candidates - level)

        # Given the later coefficients, this one is normal, with mean -slopes'v and variance σ² / (δ gram[0, 0]).
        moments = np.empty(gram.shape)
        np.add(without, held, out=moments[1:, 1:])
        cross = np.einsum("in,ijn->jn", slopes, held)
        moments[1:, 0] = np.negative(cross, out=moments[0, 1:])
        noise = misfit / gram[0, 0] * (1 / (self.space.shrinkage * (self.space.dof - 2)))
        np.add(np.einsum("in,in->n", slopes, cross), noise, out=moments[0, 0])
        return moments, misfit + misfit_without

    def _leaves(self, rss: PerNode, code: int) -> tuple[Matrices, PerNode]:
        misfit, high = self.space.misfit(rss), code.bit_count()
        score = np.log(misfit)
        score *= -self.space.dof / 2
        score += self.log_weight[high]
        if score.max() > self.threshold:
            nodes = np.flatnonzero(score > self.threshold)
            self.scores, self.codes = np.append(self.scores, score[nodes]), np.append(self.codes, nodes + code)
            if len(self.scores) > 2 * self.keep:
                best = np.argpartition(-self.scores, self.keep)[: self.keep]
                self.scores, self.codes, self.threshold = self.scores[best], self.codes[best], self.scores[best].min()
        # Weights this small are nothing beside the best model's, and arithmetic that underflows is slow.
        weight = np.exp(np.maximum(score, _NEGLIGIBLE, out=score), out=score)
        self.weights[high] += weight
        return weight[None, None], np.multiply(misfit, weight, out=misfit)


def _last(count: int) -> Float[np.ndarray, "count+1 count+1"]:
    """One at y's own entry, which keeps a Gram matrix positive definite even if the fit is perfect."""
    return np.diag(np.arange(count + 1) == count).astype(float)
