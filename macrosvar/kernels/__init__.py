"""Pure array functions to build samplers from. Call them under ``macrosvar.float64()``."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
