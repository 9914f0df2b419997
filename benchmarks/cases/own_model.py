"""The manual's Student-t VAR: its derived sweep, beside the sweep by hand and NumPyro's NUTS on the same density."""

import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import macrosvar as ms
from benchmarks.harness import ROOT, SHARED, Row, Timing, ess, timed

SWEEPS, WARMUP, NUTS_DRAWS, REPEATS = 20_000, 300, 300, 2


def from_the_manual(name: str, namespace: dict[str, Any]) -> tuple[type[ms.VARModel], int]:
    """The class, and the lines of the example that defines it."""
    page = (ROOT / "docs" / "own-model.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```$", page, re.DOTALL | re.MULTILINE)
    code = next(block for block in blocks if f"class {name}(" in block)
    exec(code, namespace)
    return namespace[name], len(code.splitlines())


def worst(draws: Mapping[str, Any]) -> float:
    return min(float(ess(np.asarray(values).reshape(*values.shape[:2], -1)).min()) for values in draws.values())


def rates(timing: Timing) -> list[float]:
    return [worst(draws) / seconds for draws, seconds in zip(timing.results, timing.seconds, strict=True)]


def gibbs(model: ms.VARModel) -> Timing:
    def draws(seed: int, count: int = SWEEPS // 10) -> dict[str, np.ndarray]:
        fit = model.sample(count, WARMUP, 1, seed, thin=10, progress=False)
        return {str(name): values.to_numpy() for name, values in fit.posterior.items()}

    return timed(draws, repeats=REPEATS, first=lambda: draws(0, 1))


def numpyro_nuts(model: ms.VARModel) -> Timing:
    """With NumPyro's defaults, in double precision, and compiled before it is timed."""

    @jax.jit
    def draws(seed: int) -> Any:
        chain = MCMC(NUTS(model.density), num_warmup=WARMUP, num_samples=NUTS_DRAWS, progress_bar=False)
        chain.run(jax.random.key(seed), model.data)
        return chain.get_samples(group_by_chain=True)

    with ms.float64():
        return timed(draws, repeats=1, first=lambda: draws.lower(0).compile())


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", ms.ConvergenceWarning)  # the timed single chains are short
    table, namespace = ms.read_table(SHARED / "data" / "classics" / "stock_watson_2001.csv"), {"__name__": "manual"}
    (derived, lines), (by_hand, _) = (from_the_manual(name, namespace) for name in ("StudentVAR", "ByHand"))
    work, unit = f"Student-t VAR from its density alone, in {lines} lines", "effective draws/s"
    ours = gibbs(derived(table, 4))
    for peer, timing, floor in (("the sweep by hand", gibbs(by_hand(table, 4)), 1 / 3), ("NumPyro's NUTS", None, 10)):
        theirs = timing or numpyro_nuts(derived(table, 4))
        note = f"Worst parameter, warm-up included. The other side compiles in {theirs.compile_seconds:.0f} s."
        section = "other" if timing else "peers"
        yield Row(work, unit, rates(ours), peer, rates(theirs), True, floor, None, ours.compile_seconds, note, section)
