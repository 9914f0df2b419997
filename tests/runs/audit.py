"""Finding what would be slow on an accelerator in a program that is traced for one, with no need to have one."""

import re
from contextlib import contextmanager
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import jax
from jax.extend import core, source_info_util

from macrosvar.inference import chunks, groups
from macrosvar.runtime import cores
from macrosvar.runtime.compiling import tracing_as
from macrosvar.runtime.freezing import freeze

CHAINS = 3
# Loops over dates, equations or directions whose matrices would not all fit in memory.
FOR_MEMORY = ("structure/systems.py", "outputs/volatility.py", "with_own_lags", "derived/families.py")


class Finding(NamedTuple):
    """``kind`` is one of these, and ``size`` counts the numbers in the largest array that it concerns.

    - ``"branch"``: a branch on a vmapped value, so that both sides run.
    - ``"rewrite"``: a loop on a vmapped condition, which rewrites all that it carries in each turn.
    - ``"map"``: a loop whose turns do not depend on each other.
    - ``"host"``: a callback, or a routine that runs on the CPU.
    """

    kind: str
    place: str
    size: int


@contextmanager
def as_on_a_gpu():
    """Code that asks for the platform while it is traced takes an accelerator's path."""
    with mock.patch.object(cores, "local_devices", lambda: [SimpleNamespace(platform="gpu")]), tracing_as("gpu"):
        yield


def audit(program, *arguments):
    """Lower a compiled function for CUDA, and return its findings and the shapes of its result."""
    with as_on_a_gpu():
        traced = program.jitted.trace(freeze(arguments))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    calls = re.findall(r"custom_call @([\w.]*(?:callback|lapack|hybrid)[\w.]*)", text)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), traced.out_info)
    return {*_findings(traced.jaxpr.jaxpr), *(Finding("host", call, 0) for call in calls)}, shapes


def faults(findings, state=0):
    """The findings that are not the price of chains that differ, as in how many tries a gamma draw takes.

    A loop may rewrite arrays as large as the ``state``'s largest. BlackJAX's moves choose between points at random,
    and its NUTS holds ten of them.
    """

    def excused(kind, place, size):
        if "blackjax" in place:
            return kind in ("branch", "rewrite") and size <= 10 * state
        return size <= state if kind == "rewrite" else kind == "map" and any(own in place for own in FOR_MEMORY)

    return sorted(finding for finding in findings if not excused(*finding))


def sampler_faults(sampler, data):
    """The faults in a sampler's programs with the chains vmapped."""
    (group,) = groups.divide(sampler, data, CHAINS, 0, jax.devices()[:1], vectorize=True)
    if sampler.independent:
        found, held = audit(groups._call, *group._arguments(chunks.draw_batch, (0,), None))
    else:
        found, held = audit(groups._call, *group._arguments(chunks.start, (10,), None))
        found |= audit(groups._call, *group._arguments(chunks.advance, (1, 1), held))[0]
    return faults(found, max(leaf.size for leaf in jax.tree.leaves(held)))


def _findings(jaxpr):
    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name, equation.params
        inner = list(core.jaxprs_in_params(settings))
        if name == "select_n" and equation.invars[0].aval.dtype != bool:  # jnp.where selects by a truth
            yield _finding("branch", equation)
        elif name == "while" and settings["cond_jaxpr"].out_avals[0].shape:
            yield _finding("rewrite", equation)
        elif name == "scan" and settings["length"] > 1 and not settings["num_carry"]:
            yield _finding("map", equation)
        elif name == "cond" and (platforms := settings.get("branches_platforms")):
            inner = [branch for branch, own in zip(inner, platforms, strict=True) if own is None or "cuda" in own]
        for part in inner:
            yield from _findings(part)


def _finding(kind, equation):
    return Finding(kind, source_info_util.summarize(equation.source_info), max(v.aval.size for v in equation.outvars))
