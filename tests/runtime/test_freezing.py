"""NumPyro orders a distribution's fields by a set, so what another process made must not depend on that order."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from macrosvar.runtime.compiling import compiled
from macrosvar.runtime.freezing import flattened, freeze, has_fixed_order, thaw

SCRIPT = """
import json, numpy as np, numpyro.distributions as dist, macrosvar as ms
from macrosvar.models.panel_svar.marginals import log_kernel
from macrosvar.runtime.compiling import compiled
from macrosvar.runtime.freezing import flattened

prior = dist.StudentT(3.0, 0.5, 2.0)
with ms.float64():
    values = compiled(log_kernel)(prior, np.array([0.0, 1.0, 4.0])).tolist()
print(json.dumps([prior.gather_pytree_data_fields(), values, list(map(float, flattened(prior)[0]))]))
"""


def test_processes_with_other_orders_share_a_program_and_get_the_same_prior(tmp_path):
    usual = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "MACROSVAR_"))}
    orders, files = set(), []
    for seed in range(20):
        environment = usual | {"MACROSVAR_CACHE": str(tmp_path), "PYTHONHASHSEED": str(seed)}
        order, values, leaves = json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment))
        assert np.diff(values) == pytest.approx(np.diff(stats.t.logpdf([0, 1, 4], 3, 0.5, 2)))
        assert leaves[-3:] == [3.0, 0.5, 2.0]
        files.append(sorted((tmp_path / "programs").iterdir()))
        orders.add(tuple(order))
        if len(orders) > 1:
            break
    assert files[0] == files[-1] != []


def test_nested_distributions_come_back_whole(x64):
    tree = {"prior": dist.TruncatedDistribution(dist.StudentT(3.0, 0.1, 0.2), low=0.0).expand([2]), "lags": 4}
    assert not has_fixed_order(jax.tree.structure(tree))
    assert has_fixed_order(jax.tree.structure(freeze(tree)))
    leaves, remade = flattened(tree)
    for copy in (thaw(freeze(tree)), remade(leaves)):
        base = copy["prior"].base_dist.base_dist
        assert (copy["lags"], copy["prior"].batch_shape, base.df, base.loc, base.scale) == (4, (2,), 3.0, 0.1, 0.2)
    inside = compiled(lambda law: law.log_prob(1.0))(dist.Gamma(2.0, 3.0))
    assert inside == pytest.approx(stats.gamma.logpdf(1.0, 2.0, scale=1 / 3))
