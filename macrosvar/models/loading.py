"""Opening saved results, with every shipped model registered."""

import importlib
import pkgutil
from os import PathLike

import macrosvar.models
from macrosvar.results.fit import Fit
from macrosvar.results.shocks import Shocks
from macrosvar.results.storage import read


def load(path: str | PathLike[str]) -> Fit | Shocks:
    """Open what `Fit.save` or `Shocks.save` wrote. No code is read from the file."""
    for module in pkgutil.walk_packages(macrosvar.models.__path__, "macrosvar.models."):
        importlib.import_module(module.name)
    return read(path)
