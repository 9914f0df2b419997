"""Whole analyses, written with the public API only."""

# The name on the command line; the module has underscores for the hyphens.
STUDIES = {
    "overshooting": "exchange rates after policy shocks in six open economies (Groshenny and Javed 2025)",
    "comovement": "why interest rates move together (Camehl and von Schweinitz 2023)",
    "information-shocks": "Fed and ECB policy and information shocks (Pfarrhofer and Stelzer 2021)",
    "time-varying-spillovers": "US policy abroad over time, and what drives it (Crespo Cuaresma et al.)",
    "networks": "which networks carry a US policy shock (Göller and Konecny 2025)",
}
