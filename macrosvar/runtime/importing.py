"""Importing less, and faster: stand-ins that put off a heavy library until it is used."""

import gc
import importlib
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from types import ModuleType
from typing import Any

_BUILT_ON_JAX = ("numpyro", "blackjax")
_MANY_OBJECTS = 10_000


class Deferred:
    """A module, or one of its members, that is imported when it is first used.

    It can be called, asked for an attribute, subclassed, and named in an annotation or in ``isinstance``. Bind it
    in the ``else`` of an ``if TYPE_CHECKING`` that holds the real import.
    """

    def __init__(self, module: str, member: str | None = None) -> None:
        self._module, self._member = module, member

    @cached_property
    def _imported(self) -> ModuleType:
        return imported(self._module)

    def _real(self) -> Any:
        return self._imported if self._member is None else getattr(self._imported, self._member)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # typing and inspect probe for these
            raise AttributeError(name)
        return getattr(self._real(), name)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._real()(*arguments, **options)

    def __instancecheck__(self, value: object) -> bool:
        return self._module in sys.modules and isinstance(value, self._real())

    def __mro_entries__(self, bases: tuple[object, ...]) -> tuple[type]:
        return (self._real(),)

    def __reduce__(self) -> tuple[type, tuple[str, str | None]]:
        return Deferred, (self._module, self._member)

    def __repr__(self) -> str:
        return self._module if self._member is None else f"{self._module}.{self._member}"


def imported(name: str) -> ModuleType:
    """A module, which may be asked for while JAX is tracing.

    A library on JAX makes arrays as it is imported. It gets a thread of its own, since the caller's trace and
    precision would otherwise stay in those.
    """
    with without_collection():
        if (library := name.partition(".")[0]) in _BUILT_ON_JAX:
            with ThreadPoolExecutor(1, "macrosvar") as apart:
                apart.submit(importlib.import_module, library).result()
        return importlib.import_module(name)


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector for work whose objects nearly all live on, as those of an import do.

    It would go through them again and again, for a sixth of the time. They join its oldest generation instead.
    """
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        if gc.get_count()[0] > _MANY_OBJECTS and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
        gc.enable()
