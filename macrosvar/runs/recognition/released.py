"""What 0.1.0's models took for granted. Its files hold only the arguments that were given, and rely on these.

When a default changes, nothing here changes. When a model or a prior gains an argument or a field, add it to
`DEFAULTS` with the value that gives 0.1.0's posterior. When a sampler changes, raise its model's ``_revision``.
"""

from typing import Any

_TERMS = {"exogenous": None, "constant": True, "trend": False}
_LINKS = {"foreign_lags": None, "foreign": None, "units": None}
_DUMMIES = {"scales": None, "persistence": 1.0, "sum_of_coefficients": None, "co_persistence": None}
_DUMMIES |= {"means": None, "covariance_dof": None}
_VOLATILITY = {"phi_a": 25.0, "phi_b": 1.5, "sigma_scale": 1.0}
_DRIFTING = {**_VOLATILITY, "mu_mean": 0.0, "mu_sd": 10**0.5, "volatility_floor": 0.05}

# fmt: off
DEFAULTS: dict[str, dict[str, Any]] = {
    "SVAR": {
        **_TERMS, "foreign_block": None, "prior": None, "downweight": None, "exclude": None, "missing": None,
        "aggregated": None, "errors": "normal",
    },
    "Minnesota": {
        **_DUMMIES, "tightness": 1.0, "cross": 1.0, "decay": 1.0, "constant": 1.0, "exogenous": 100.0,
        "covariance_scale": "data",
    },
    "ConjugateMinnesota": {
        **_DUMMIES, "tightness": 0.2, "decay": 1.0, "constant_variance": 100.0,
    },
    "BHSVAR": {
        **_TERMS, "prior": None, "downweight": None,
    },
    "PanelSVAR": {
        **_TERMS, "trend": True, "lags": 4, "equations": None, "global_shocks": 2, "anchor": None, "prior": None,
        "downweight": None,
    },
    "StructuralMinnesota": {
        "tightness": 0.1, "decay": 1.0, "constant": 100.0, "persistence": 0.75, "shape": 2.0,
        "loading_variance": 10.0, "foreign": "appendix", "scales": None, "means": None,
    },
    "GVAR": {
        **_TERMS, **_LINKS, "stochastic_volatility": True, "prior": "minnesota", "downweight": None, "rank": None,
        "missing": None,
    },
    "GVARPrior": {
        **_VOLATILITY, "shrinkage": "minnesota", "persistence": 1.0, "tightness": None, "constant_variance": 100.0,
        "mu_mean": 0.0, "mu_sd": 10.0, "volatility_floor": 0.05, "error_correction": True, "standardize": True,
        "root_scale": 0.0, "still_share": 1.0, "loading_sd": 1.0,
    },
    "GlobalUnit": {
        "weights": None, "feedback": None, "affects": None, "current_feedback": False,
    },
    "TVPGVAR": {
        **_TERMS, **_LINKS, "weights": None, "lags": 1, "prior": None,
    },
    "LearnedDrift": {
        **_DRIFTING, "standardize": True, "initial_scale": 1.0, "drift_scale": 0.01, "shape": None,
        "shrinkage_shape": 0.01, "shrinkage_rate": 0.01, "persistence": 0.0, "constant_drift": None,
        "error_correction": False, "drift_confidence": None,
    },
    "FixedDrift": {
        **_DRIFTING, "standardize": False, "drift_variance": 0.1, "triangular_drift_variance": None,
        "initial_variance": 10.0,
    },
    "FactorGVAR": {
        "aggregates": None, "lags": 4, "factors": 4, "surprises": None, "foreign_lags": None,
        "aggregate_weights": None, "exact_zeros": False, "exogenous": None, "trend": False, "prior": None,
        "aggregate_lags": None, "missing": None,
    },
    "FactorPrior": {
        **_VOLATILITY, "pooled_mean_sd": 1.0, "pooling_shape": 0.1, "pooling_scale": 0.1, "shrinkage_shape": 0.01,
        "shrinkage_rate": 0.01, "loading_variance": 0.1, "loading_scale": "residuals", "mu_sd": 10.0,
        "surprise_shape": 3.0, "surprise_scale": 1.0, "surprises": "factors", "coefficients": "paper",
        "least_tightness": 0.03, "volatility_floor": 0.0,
    },
    "StochasticVolatility": {
        **_VOLATILITY, "mu_mean": 0.0, "mu_sd": 10.0,
    },
    "NetworkSAR": {
        "logdet": "exact", "constant": True, "fixed_effects": False, "time_lag": False, "space_time_lag": False,
        "heterogeneous": False, "start": None, "end": None, "time_effects": False, "durbin": False,
    },
}
# fmt: on

# The prior that each model made, with the fields above, if ``prior`` was None or a name.
PRIORS = {
    "SVAR": "Minnesota",
    "BHSVAR": "StructuralMinnesota",
    "PanelSVAR": "StructuralMinnesota",
    "GVAR": "GVARPrior",
    "TVPGVAR": "LearnedDrift",
    "FactorGVAR": "FactorPrior",
}

# The dimensions of what these models recorded, by which a checkpoint's arrays are labelled.
_EACH, _ROW, _PATH = ("equation",), ("equation", "regressor"), ("date", "equation")
_PROCESS = dict.fromkeys(("mu", "phi", "sigma"), _EACH) | {"log_variance": _PATH}
DIMS: dict[str, dict[str, tuple[str, ...]]] = {
    "GVAR": {
        **_PROCESS,
        **dict.fromkeys(("variance", "mean_variance"), _EACH),
        **dict.fromkeys(("shrinkage", "shape", "global_variance"), ("unit", "group")),
        "coefficients": _ROW,
        "error_links": ("equation", "position"),
        "tightness": ("kind",),
    },
    "TVPGVAR": {
        **_PROCESS,
        **dict.fromkeys(("initial", "drift_sd"), _ROW),
        **dict.fromkeys(("initial_shrinkage", "initial_shape", "drift_shrinkage", "drift_shape"), _EACH),
        "coefficients": ("date", *_ROW),
    },
    "FactorGVAR": {
        **_PROCESS,
        **dict.fromkeys(("pooled_mean", "pooled_variance"), ("pooled_series", "regressor")),
        **dict.fromkeys(("factors", "factor_log_variance"), ("date", "factor")),
        **dict.fromkeys(("factor_mu", "factor_phi", "factor_sigma"), ("factor",)),
        "error_sd": _EACH,
        "coefficients": _ROW,
        "loadings": ("equation", "factor"),
        "missing_surprises": ("missing",),
    },
    "PanelSVAR": {
        **dict.fromkeys(("loadings", "log_null_ratio"), ("country", "shock")),
        "global_shocks": ("date", "shock"),
    },
}
