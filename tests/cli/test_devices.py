"""`macrosvar check` on a CPU, where the device's chains are batched as on an accelerator."""

import pytest

import macrosvar as ms
from macrosvar.cli import devices, main
from tests.runs.specs import SPECS


def test_no_model_is_left_out():
    assert set(devices.MODELS) == set(SPECS)


@pytest.mark.parametrize("name", devices.MODELS)
def test_each_model_is_built_without_a_warning(name, recwarn):
    assert type(devices.MODELS[name]()).__name__ == name
    assert not [own.message for own in recwarn if issubclass(own.category, ms.MacroSVARWarning)]


def test_a_device_that_gives_other_numbers_fails(capsys, monkeypatch):
    assert main(["check", "SVAR"]) == 0
    assert "0.0, agrees" in capsys.readouterr().out

    def faulty(sampler, data, settings, vectorize, describe, run=devices.run):
        return run(sampler, data._replace(y=data.y * (1.05 if vectorize else 1)), settings, vectorize=vectorize)

    monkeypatch.setattr(devices, "run", faulty)
    assert main(["check", "SVAR"]) == 1
    out, error = capsys.readouterr()
    assert "DIFFERS" in out
    assert "Do not use this device for SVAR" in error


@pytest.mark.parametrize(("arguments", "message"), [(["VAR"], "Did you mean"), (["--chains", "0"], "chains must be")])
def test_bad_arguments_are_named(capsys, arguments, message):
    assert main(["check", *arguments]) == 1
    assert message in capsys.readouterr().err
