"""Vmapped chains share their loops and branches, and the audit of an accelerator's programs sees when they do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from macrosvar.inference import chunks, gibbs
from macrosvar.inference.chunks import Sampler
from macrosvar.inference.composition import Block
from macrosvar.inference.runner import Run, Settings
from macrosvar.runtime.batching import map_items, when
from tests.runs.audit import sampler_faults


def faults_of(move):
    """The kinds of fault in a sweep ``move(x, count, phase)``, where ``count`` is kept in the chain's tuning."""

    def step(key, position, count, phase):
        return {"x": move(position["x"], count, phase)}, count + 1, {}

    block = Block(lambda position: jnp.array(0), step)
    sampler = Sampler(lambda key, data: {"x": jnp.ones((5, 5))}, lambda data: gibbs(x=block), lambda key, at, data: at)
    return {fault.kind for fault in sampler_faults(sampler, ())}


def filled_by_turns(x, count, phase):
    return lax.fori_loop(0, count, lambda i, buffer: buffer.at[i].set(x), jnp.zeros((100, *x.shape))).sum(axis=0)


MOVES = {
    "branch on the sweep's number": (lambda x, count, phase: lax.cond(phase.iteration % 5, jnp.sin, jnp.cos, x), set()),
    "branch on a count": (lambda x, count, phase: lax.cond(count % 5 == 0, jnp.sin, jnp.cos, x), {"branch"}),
    "when": (lambda x, count, phase: when(count % 5 == 0, jnp.sin, x), set()),
    "loop with a buffer": (filled_by_turns, {"rewrite"}),
    "lax.map": (lambda x, count, phase: lax.map(jnp.sin, x), {"map"}),
    "map_items": (lambda x, count, phase: map_items(jnp.sin, x), set()),
    "eigenvalues": (lambda x, count, phase: x * jnp.abs(jnp.linalg.eigvals(x)), {"host"}),
}


@pytest.mark.parametrize("name", MOVES)
def test_the_audit_finds_a_planted_fault_and_passes_its_remedy(name, x64):
    move, kinds = MOVES[name]
    assert faults_of(move) == kinds


def test_the_audit_finds_a_runner_whose_chains_each_have_their_own_condition(monkeypatch, x64):
    monkeypatch.setattr(chunks, "least", lambda value: value)
    assert faults_of(MOVES["branch on the sweep's number"][0]) == {"branch", "rewrite"}


def test_a_host_callback_does_not_pass(x64):
    # JAX itself refuses to lower it for a platform that is not there, in words that depend on the back end at hand.
    with pytest.raises((NotImplementedError, ValueError, AssertionError), match=r"callback|lowering platform|host"):
        assert not faults_of(lambda x, *_: jax.pure_callback(lambda same: same, x, x, vmap_method="sequential"))


@pytest.mark.parametrize("due", [[False, False], [False, True], [True, True]])
def test_each_vmapped_chain_is_updated_only_when_it_is_due_itself(due):
    found = jax.vmap(lambda due, x: when(due, lambda x: x + 10, x))(np.array(due), np.array([1, 2]))
    assert found.tolist() == [1 + 10 * due[0], 2 + 10 * due[1]]


def test_many_vmapped_chains_share_the_room_of_a_few_and_draw_the_same(x64):
    def sweep(data):
        return gibbs(x=lambda key, position: {"x": position["x"] + jax.random.uniform(key)})

    sampler = Sampler(lambda key, data: {"x": jnp.zeros(4096)}, sweep, lambda key, at, data: at)
    few, many = (Run(sampler, (), Settings(20, 0, chains, 0, 1), chunk=20, vectorize=True) for chains in (4, 64))
    sizes = []
    for run in (few, many):
        run.complete()
        (group,) = run.groups
        sizes.append(group.shapes(chunks.advance, 1, 1, state=group.shapes(chunks.start, 0)).draws["x"].shape)
    assert sizes == [(4, 128, 4096), (64, 8, 4096)]
    np.testing.assert_array_equal(many.output.draws["x"][:4], few.output.draws["x"])
