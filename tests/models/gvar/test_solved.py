"""The solved draws that a large model keeps change no result."""

import gc

import numpy as np
import pytest

import macrosvar as ms
from macrosvar.structure import solved

pytestmark = pytest.mark.filterwarnings("ignore::macrosvar.errors.MacroSVARWarning")


def test_kept_draws_give_the_same_results_and_go_with_their_fit(monkeypatch):
    world = ms.simulate.global_var(["US", "DE", "FR"], ["y", "r"], 60)
    fit = ms.GVAR(world.data, world.weights, 2).sample(12, 20, chains=1, progress=False)

    def results():
        found = []
        for scheme, options in (
            (ms.Cholesky(block="US"), {"draws": 4}),
            (ms.Cholesky(block="US"), {}),
            (ms.Generalized(("DE", "r")), {}),
            (ms.Cholesky(block="US"), {"date": world.data.dates[9]}),
        ):
            shocks = fit.identify(scheme, **options)
            found += [shocks.irf(6).draws.to_numpy(), shocks.fevd(6).draws.to_numpy()]
        return found

    solved._KEPT.clear()
    plain = results()
    assert not solved._KEPT
    monkeypatch.setattr(solved, "LARGE", 1)
    for ours, theirs in zip(results(), plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)
    assert len(solved._KEPT) == 1
    fit = None
    gc.collect()
    assert not solved._KEPT
