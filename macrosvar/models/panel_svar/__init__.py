"""Structural VARs with priors on the contemporaneous coefficients: one economy, or a panel with global shocks."""

from macrosvar.models.panel_svar.equations import StructuralEquations
from macrosvar.models.panel_svar.fit import StructuralFit
from macrosvar.models.panel_svar.marginals import AsymmetricT
from macrosvar.models.panel_svar.model import BHSVAR, PanelSVAR
from macrosvar.models.panel_svar.regressions import StructuralMinnesota

__all__ = ["BHSVAR", "AsymmetricT", "PanelSVAR", "StructuralEquations", "StructuralFit", "StructuralMinnesota"]
