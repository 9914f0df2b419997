"""All that a run needs of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

from macrosvar.estimates.estimate import Estimate
from macrosvar.inference.chunks import Sampler
from macrosvar.inference.failures import Describe
from macrosvar.results.fit import Fit
from macrosvar.storage.snapshot import Output
from macrosvar.structure.form import Structure


class Hooks(NamedTuple):
    """A model's samplers by method, the user's code in them, and how its draws and failures get their labels.

    ``code`` starts with the density. ``arguments`` and ``built`` describe a shipped model as it was constructed.
    ``labelled`` is ``fit`` without the model's own additions and checks.
    """

    samplers: Mapping[str, Sampler]
    code: tuple[Callable[..., Any], ...]
    arguments: str | None
    built: tuple[str, ...]
    revision: int
    labelled: Callable[[Output, Mapping[str, Any]], Fit]
    watched: Callable[[Fit], Mapping[str, Estimate]]
    fit: Callable[[Output, Mapping[str, Any]], Fit]
    describe: Describe


class Runnable(ABC):
    """The base of `Model`, whose docstring describes the attributes."""

    data: Any
    coords: Mapping[str, Any] = {}
    dims: Mapping[str, tuple[str, ...]] = {}
    structure: Structure | None = None
    default_draws: int = 1000
    default_thin: int = 1
    default_warmup: ClassVar[int] = 500
    sample: Callable[..., Fit]

    @abstractmethod
    def _hooks(self) -> Hooks: ...


def hooks(model: Runnable) -> Hooks:
    return model._hooks()  # noqa: SLF001 - the package's one way in, so that it need not be public
