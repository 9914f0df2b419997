"""Bayesian multi-country structural macro models: sample, identify, analyse.

The public names are listed in ``__init__.pyi`` and imported on first use.
"""

import lazy_loader

from macrosvar.runtime.importing import without_collection as _without_collection

_find, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _without_collection()(_find)
__version__ = "0.2.0"
