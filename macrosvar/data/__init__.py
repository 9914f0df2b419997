"""Reading files, dates, panels, weights, transformations and data sets, with pandas and NumPy only."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
