"""Double precision as a scope, so that importing the package changes no global setting."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

import jax

from macrosvar.errors import SpecificationError

P = ParamSpec("P")
R = TypeVar("R")


@contextmanager
def float64() -> Iterator[None]:
    """Compute in double precision inside a ``with`` block or a decorated function, in this thread only."""
    with jax.enable_x64(True):
        yield


def requires_float64(kernel: Callable[P, R]) -> Callable[P, R]:
    """Make a public kernel refuse to run in single precision."""

    @functools.wraps(kernel)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        if jax.dtypes.canonicalize_dtype(float) != "float64":
            raise SpecificationError(
                f"{kernel.__qualname__} needs double precision, and JAX is set to single. "
                "Call it inside `with macrosvar.float64():`, or switch on jax_enable_x64."
            )
        return kernel(*args, **kwargs)

    return checked
