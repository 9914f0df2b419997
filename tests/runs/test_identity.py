"""A model that has been edited is never taken for the one it was."""

from dataclasses import dataclass, fields, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import macrosvar as ms
from macrosvar.inference import gibbs
from macrosvar.kernels.stability import companion
from macrosvar.kernels.system import LinearSystem
from macrosvar.runs.recognition import identity
from macrosvar.runtime.programs import Program
from macrosvar.runtime.signatures import is_all_ours
from macrosvar.structure.form import FORMS, Form, Reads
from macrosvar.structure.systems import Systems
from tests.helpers import simulated_var
from tests.runs.toys import SETTINGS, Drifting, Means, assert_same_draws

LEVEL = 0.0
FEW = {"draws": 10, "warmup": 0, "chains": 1, "progress": False}


def level(carry, _):
    return jnp.asarray(LEVEL), None


class Edited(Means):
    @staticmethod
    def sweep(data):
        return gibbs(scale=lambda key, position: {"scale": jax.lax.scan(level, jnp.zeros(()), length=1)[0]})


def test_an_edit_to_what_the_sweep_calls_is_compiled_and_refused_by_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setitem(globals(), "LEVEL", 1.0)
    fit = Edited().sample(**FEW, checkpoint=tmp_path / "run")
    monkeypatch.setitem(globals(), "LEVEL", 100.0)
    assert (Edited().sample(**FEW).posterior["scale"] == 100).all()
    for again in (lambda: fit.extend(1), lambda: Edited().sample(**FEW, checkpoint=tmp_path / "run")):
        with pytest.raises(ms.SpecificationError, match="other code"):
            again()
    monkeypatch.setitem(globals(), "LEVEL", float(np.nextafter(1, 2)))
    assert_same_draws(Edited().sample(**FEW, checkpoint=tmp_path / "run"), fit)


@dataclass(frozen=True)
class EditedForm(Form):
    def reads(self):
        return Reads(("root",))

    def system(self, draw, constants, date):
        persistence = jax.lax.scan(level, jnp.zeros(()), length=1)[0]
        return LinearSystem(persistence * jnp.eye(3)[None], jnp.zeros((3, 1)), draw["root"])


def test_an_edit_to_what_a_form_calls_reaches_the_outputs_and_nothing_else_is_compiled_again(monkeypatch):
    systems = Systems(replace(Drifting().structure, form=EditedForm()), {"root": np.tile(np.eye(3), (600, 1, 1))})
    made, real = [], Program.__init__
    monkeypatch.setattr(Program, "__init__", lambda *arguments: made.append(1) or real(*arguments))
    for persistence in (0.5, 0.25, 0.25):
        monkeypatch.setitem(globals(), "LEVEL", persistence)
        np.testing.assert_allclose(systems.map(companion)[:, 0, 0], persistence)
    assert len(made) == 2


def test_the_shipped_forms_are_not_traced_again_for_each_output():
    shipped = [kind for kind in FORMS.values() if kind.__module__.startswith("macrosvar.")]
    assert shipped
    assert all(is_all_ours(companion, kind(*[1] * len(fields(kind)))) for kind in shipped)
    assert not is_all_ours(companion, EditedForm())


def test_other_bytecode_for_the_same_program_and_a_last_bit_of_data_are_the_same_model(tmp_path, unbroken):
    Means().sample(**SETTINGS, checkpoint=tmp_path / "run")
    model = type("Means", (Means,), {"initial": staticmethod(lambda key, data: dict(Means.initial(key, data)))})()
    model.data["y"] = np.nextafter(model.data["y"], 9)
    assert_same_draws(model.sample(**SETTINGS, checkpoint=tmp_path / "run"), unbroken)


def test_a_shipped_model_with_edited_data_is_another_model_and_is_extended_as_edited(tmp_path):
    plain, edited = (ms.SVAR(simulated_var(), 1, prior=ms.Flat()) for _ in range(2))
    edited.data.y[5] += 10
    options = {"chains": 2, "progress": False}
    for model, other in ((plain, edited), (edited, plain)):
        fit = model.sample(50, **options, checkpoint=(path := tmp_path / str(model is plain)))
        with pytest.raises(ms.SpecificationError, match="data were edited"):
            other.sample(50, **options, checkpoint=path)
    fit.save(tmp_path / "fit.nc")
    assert_same_draws(ms.load(tmp_path / "fit.nc").extend(10, progress=False), edited.sample(60, **options))
    with pytest.warns(ms.MacroSVARWarning, match="Setting prior has no effect"):
        plain.prior = ms.Minnesota()


def test_an_edit_to_data_that_are_prepared_on_first_use_shows():
    world = ms.simulate.network(list("ABCDE"), 20, gamma=(0.6, 0.4))
    model = ms.NetworkSAR(world.data, world.regressors, world.weights, heterogeneous=True)
    assert identity.described(model).identity["call"]
    model.data = model.data._replace(observed={name: 2 * values for name, values in model.data.observed.items()})
    assert identity.described(model).identity["call"] is None


def test_a_subclass_s_sweep_is_a_chain_under_a_conjugate_prior():
    class Counting(ms.SVAR):
        @staticmethod
        def sweep(data):
            return gibbs(walk=lambda key, position: {"free": position["free"] + 1})

    with pytest.warns(ms.ConvergenceWarning):
        fit = Counting(simulated_var(), 1, prior=ms.Flat()).sample(**FEW)
    np.testing.assert_allclose(fit.posterior["coefficients"].diff("draw"), 1)


def test_a_checkpoint_of_your_own_form_opens_without_the_model(tmp_path):
    fit = Drifting().sample(20, 0, 2, progress=False, checkpoint=tmp_path / "run")
    with pytest.warns(ms.MacroSVARWarning, match="model="):
        assert_same_draws(ms.load(tmp_path / "run"), fit)
    assert ms.load(tmp_path / "run", model=Drifting()).structure.form == fit.structure.form
