"""Spatial autoregressions on convex combinations of networks (Göller and Konecny 2025)."""

from macrosvar.models.network.averaging import NetworkAverage, average_networks
from macrosvar.models.network.fit import NetworkFit
from macrosvar.models.network.model import NetworkSAR

__all__ = ["NetworkAverage", "NetworkFit", "NetworkSAR", "average_networks"]
