import resource
import signal
import warnings
from contextlib import contextmanager

import pytest

import macrosvar as ms
from macrosvar.inference.runner import Run
from tests.runs.toys import SETTINGS, Means


@pytest.fixture(autouse=True)
def _short_chains_do_not_converge():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.ConvergenceWarning)
        yield


@pytest.fixture(scope="session")
def unbroken():
    with pytest.warns(ms.ConvergenceWarning):
        return Means().sample(**SETTINGS)


@pytest.fixture
def full_disk():
    """A context in which no file can grow past a size."""

    @contextmanager
    def limited(size):
        before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
            signal.signal(signal.SIGXFSZ, handler)

    return limited


@pytest.fixture
def ctrl_c(monkeypatch):
    """Send this process SIGINT, once, in the chunk that holds a sweep."""

    def arm(sweep):
        stop_at = Run._stop_at

        def interrupted(self, failures):
            if self._reached.sweeps >= sweep:
                monkeypatch.setattr(Run, "_stop_at", stop_at)
                signal.raise_signal(signal.SIGINT)
            stop_at(self, failures)

        monkeypatch.setattr(Run, "_stop_at", interrupted)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield arm
    signal.signal(signal.SIGINT, before)
