"""Heavy libraries are imported only when they are needed, and it does not matter when that is."""

import gc
import os
import pickle
import subprocess
import sys
import weakref

import pytest

from macrosvar.inference import laws
from macrosvar.runtime import sources
from macrosvar.runtime.importing import Deferred, without_collection

USUAL_PATH = """
import sys, macrosvar as ms
data = ms.simulate.var(2, 80).data
fit = ms.SVAR(data, 1).sample(200, 50, 2, progress=False)
shock = ms.Shock("first", ms.Response(data.columns[0], "+"))
responses = fit.identify(ms.SignRestrictions(shock), progress=False).irf(4)
responses.plot()
print(responses.draws.sum().item(), *sys.modules)
"""
ENUMERATION = """
import sys, numpy as np, macrosvar as ms
table = np.random.default_rng(0).normal(size=(30, 5))
result = ms.BMA(table[:, 0], table[:, 1:]).enumerate()
result.summary(), result.sizes()
print(*sys.modules)
"""
WHILE_TRACING = """
import gc, jax, macrosvar as ms
from macrosvar.inference import gibbs
from macrosvar.runtime.libraries import distributions

def traced(x):
    global sweep
    sweep = gibbs(x=lambda key, position: position)
    return distributions.Normal(x).log_prob(x)

with ms.float64(), jax.checking_leaks():
    jax.eval_shape(traced, 1.0)
import blackjax
print(isinstance(sweep, blackjax.base.SamplingAlgorithm), gc.isenabled())
print(any(array.dtype == "float64" for array in jax.live_arrays()))
"""


def printed(script, **environment):
    given = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "MACROSVAR_COMPILED"))}
    return subprocess.check_output([sys.executable, "-c", script], env=given | environment, text=True).split()


def test_the_usual_path_run_again_imports_nothing_that_it_does_not_use(tmp_path):
    (first, *cold), (again, *warm) = (printed(USUAL_PATH, MACROSVAR_CACHE=str(tmp_path)) for _ in range(2))
    assert first == again
    assert not {"numpyro", "arviz", "h5py", "scipy.stats", "scipy.optimize"} & set(cold)
    assert not {"numpyro", "blackjax", "optax", "arviz", "h5py", "scipy.stats", "scipy.optimize"} & set(warm)


def test_a_program_traced_with_an_edited_module_that_was_put_off_gets_no_name(monkeypatch):
    monkeypatch.setattr(sources, "_stamps", lambda: sources._STAMPS)
    assert sources.is_unedited()
    monkeypatch.setattr(laws.Law, "log_prob", lambda self, value: 0.0)
    assert not sources.is_unedited()


def test_enumeration_needs_only_numpy_and_pandas():
    assert not {"jax", "xarray", "scipy", "matplotlib", "h5py"} & set(printed(ENUMERATION))


def test_a_library_that_is_imported_while_tracing_keeps_neither_the_trace_nor_its_precision():
    assert printed(WHILE_TRACING) == ["True", "True", "False"]


def test_a_stand_in_imports_on_use_and_then_acts_as_the_real_thing(tmp_path, monkeypatch):
    (tmp_path / "put_off.py").write_text("class Kind(int):\n    size = 3\n")
    monkeypatch.syspath_prepend(tmp_path)
    kind = pickle.loads(pickle.dumps(Deferred("put_off", "Kind")))
    assert (isinstance(2, kind), hasattr(kind, "__wrapped__"), "put_off" in sys.modules) == (False, False, False)

    class Own(kind):
        pass

    real = sys.modules["put_off"].Kind
    assert (type(kind(2)), kind.size, Own.__bases__, Deferred("put_off").Kind) == (real, 3, (real,), real)
    assert (isinstance(Own(2), kind), isinstance(2, kind)) == (True, False)
    del sys.modules["put_off"]


@pytest.mark.parametrize("enabled", [True, False])
def test_the_collector_is_left_as_it_was_and_still_finds_the_garbage(enabled):
    class Cycle:
        def __init__(self):
            self.own = self

    (gc.enable if enabled else gc.disable)()
    try:
        with without_collection():
            found = [weakref.ref(Cycle()) for _ in range(20_000)]
        assert gc.isenabled() == enabled
        gc.collect()
        assert not any(one() for one in found)
    finally:
        gc.enable()
