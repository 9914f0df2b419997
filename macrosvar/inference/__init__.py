"""Gibbs composition, blocks made from BlackJAX kernels, and checks that a sampler is right."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
