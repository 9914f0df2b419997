"""A specification of every shipped model, on tiny simulated data."""

import macrosvar as ms

_PANEL = 'data = { type = "simulate.global_var", countries = ["A", "B", "C"], series = ["y", "r"], dates = 40 }\n'
_TABLE = 'data = { path = "simulated.csv" }\n'
_CHOLESKY = 'scheme = { type = "Cholesky" }\n'
_EQUATIONS = """
[model.equations]
type = "StructuralEquations"
equations = { supply = "y = alpha * r", demand = "r = beta * y" }
priors.alpha = { type = "TruncatedNormal", loc = 0.5, scale = 0.5, low = 0.0 }
priors.beta = { type = "StudentT", df = 3.0, loc = -0.5, scale = 0.3 }
"""

SPECS = {
    "SVAR": _TABLE + _CHOLESKY + '[model]\ntype = "SVAR"\nlags = 1\nforeign_block = "y"\n',
    "BHSVAR": _TABLE + '[model]\ntype = "BHSVAR"\nlags = 1\n' + _EQUATIONS,
    "PanelSVAR": _PANEL + '[model]\ntype = "PanelSVAR"\nlags = 1\nglobal_shocks = 1\n' + _EQUATIONS,
    "GVAR": """
data = { path = "panel.csv" }
weights = { path = "weights.csv" }
scheme = { type = "Generalized", variables = ["A.r"] }
model = { type = "GVAR", lags = 1, prior = { type = "GVARPrior", phi_a = 20.0 } }
""",
    "FactorGVAR": _PANEL
    + _CHOLESKY
    + 'model = { type = "FactorGVAR", aggregates.path = "rate.csv", lags = 1, factors = 1 }',
    "TVPGVAR": _PANEL + _CHOLESKY + 'identify = { date = "average" }\nmodel = { type = "TVPGVAR" }\n',
    "StochasticVolatility": """
data = { path = "simulated.csv", select = { series = "y" }, transform = { type = "growth", method = "difference" } }
model = { type = "StochasticVolatility" }
""",
    "NetworkSAR": """
data = { path = "outcome.csv" }
[model]
type = "NetworkSAR"
x = { path = "shock.csv" }
networks = { trade = { path = "sim_network_1.csv" }, banks = { path = "sim_network_2.csv" } }
""",
}


def write_specs(folder):
    """Write ``<model>.toml`` for each, with the data that they read."""
    ms.simulate.var(["y", "r"], 40, 1).data.to_csv(folder / "simulated.csv")
    ms.simulate.var(["policy", "other"], 40, 1, seed=1).data[["policy"]].to_csv(folder / "rate.csv")
    world = ms.simulate.global_var(list("ABC"), ["y", "r"], 40)
    world.data.to_csv(folder / "panel.csv")
    world.weights.to_csv(folder / "weights.csv")
    network = ms.simulate.network(list("ABCDE"), 30, gamma=(0.6, 0.4))
    network.data.to_csv(folder / "outcome.csv")
    network.regressors.to_csv(folder / "shock.csv")
    for name, weights in network.weights.items():
        weights.to_csv(folder / f"{name}.csv")
    for name, text in SPECS.items():
        common = 'sample = { draws = 20, warmup = 20, chains = 2 }\nreport = { horizon = 2, title = "Simulated" }\n'
        (folder / f"{name}.toml").write_text(common + text)
