"""TOML tables as calls."""

from pathlib import Path

import macrosvar as ms
from macrosvar.cli.calls import Builder, arguments_of


def test_false_stands_for_none_except_in_a_switch():
    prior = Builder(Path()).call({"type": "HierarchicalMinnesota", "co_persistence": False}, "model.prior")
    assert prior.co_persistence is None
    assert arguments_of(ms.SVAR, {"lags": 1, "constant": False}, ["data"])["constant"] is False
