"""Telling whether a checkpoint or a saved fit came from a given model, and whether its chains can go on."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax

import macrosvar
from macrosvar.errors import FileFormatError, SpecificationError, quietly
from macrosvar.inference.chunks import Sampler
from macrosvar.inference.groups import ChangedSamplerError
from macrosvar.results.continuation import is_shipped
from macrosvar.runs.protocol import Runnable, hooks
from macrosvar.runs.recognition import arguments, migration
from macrosvar.runs.recognition.fingerprints import agree, digest, of_data, of_program
from macrosvar.runtime.freezing import flattened


class Origin(NamedTuple):
    """What a file says of its model: the digests by which it is known, and the call that builds a shipped one."""

    identity: Mapping[str, Any]
    arguments: str | None


def as_built(model: Runnable) -> tuple[str, ...]:
    """Digests of the model's labels and of each leaf of its data, by which a later edit is seen."""
    return digest((model.coords, _observed(model))), *map(digest, flattened(model.data)[0])


def described(model: Runnable) -> Origin:
    """The model's origin, without its program."""
    data = of_data((model.data, model.coords, _observed(model)))
    own = hooks(model)  # only now, since data may be prepared on first use
    text, edited = own.arguments if all(map(is_shipped, own.code)) else None, False
    if text is not None and (now := as_built(model)) != own.built:
        edited, leaves = True, flattened(model.data)[0]
        if len(now) == len(own.built) and now[0] == own.built[0]:
            changed = {i: leaf for i, leaf in enumerate(leaves) if now[i + 1] != own.built[i + 1]}
            text = arguments.with_edits(text, changed)
        else:
            text = None
    identity = {
        "class": type(model).__name__,
        "version": macrosvar.__version__,
        "revision": own.revision,
        # Equal arguments stand for equal data, since what is derived from them rounds differently on other machines.
        "call": None if text is None or edited else hashlib.sha256(text.encode()).hexdigest(),
        "values": data,
        "shipped": all(map(is_shipped, own.code)),
        "program": None,
    }
    return Origin(identity, text)


def with_program(model: Runnable, origin: Origin, method: str) -> tuple[Origin, Sampler]:
    """The origin with the key of a user's own code, and the sampler that is compiled for that code as it is now."""
    sampler = hooks(model).samplers[method]
    if origin.arguments is not None:
        return origin, sampler
    program, exact = of_program(sampler, model.data)
    identity = {**origin.identity, "program": program, "jax": jax.__version__}
    return Origin(identity, None), replace(sampler, program=exact)


def rebuilt(text: str, subject: str, remedy: str) -> Runnable:
    """The shipped model that a file of any version describes."""
    try:
        with quietly():
            if migration.is_version_1(text):
                return arguments.build(*migration.call_of(text))
            return arguments.rebuild(text)
    except (AttributeError, TypeError, ValueError, KeyError, IndexError) as error:
        raise FileFormatError(f"{subject} has a model that cannot be built again ({error}). {remedy}") from error


def check_same(model: Runnable, ours: Origin, theirs: Origin, subject: str, remedy: str) -> None:
    """An error unless both have one class, and the same data, priors and options."""
    who, other = ours.identity, theirs.identity
    if who["class"] != other["class"]:
        raise SpecificationError(f"{subject} came from a {other['class']}, not a {who['class']}. {remedy}")
    if who["call"] is not None and who["call"] == other.get("call"):
        return
    if "values" in other and agree(who["values"], other["values"]):
        return
    if theirs.arguments is not None and (other.get("call") or "values" not in other):
        theirs = described(rebuilt(theirs.arguments, subject, remedy))  # as today's code would prepare it
        if agree(who["values"], theirs.identity["values"]):
            return
    elif other.get("data") == digest((model.data, model.coords, _observed(model))):
        return
    changes = arguments.differences(theirs.arguments, ours.arguments)
    detail = f": {'; '.join(changes[:6])}" if changes else ""
    raise SpecificationError(f"{subject} came from a model with other data, priors or options{detail}. {remedy}")


def check_code(model: Runnable, ours: Origin, theirs: Origin, subject: str, remedy: str) -> None:
    """An error unless a user's own code, if there is any, does what it did."""
    now, before = ours.identity["program"], theirs.identity.get("program")
    if "values" not in theirs.identity and theirs.arguments is None:
        same = theirs.identity["code"] == digest(hooks(model).code)
    elif now is None or before is None:  # one was given its arguments in a form that a file cannot hold
        same = ours.identity["shipped"] and theirs.identity.get("shipped", True)
    else:
        same = agree(now, before)
    if not same:
        used = theirs.identity.get("jax", jax.__version__)
        doubt = f", or JAX {used} traced it differently" * (used != jax.__version__)
        raise SpecificationError(f"{subject} came from other code for {ours.identity['class']}{doubt}. {remedy}")


def check_revision(model: Runnable, theirs: Origin, method: str) -> None:
    """A `ChangedSamplerError` if the model's sampler is not the one that made a file's chains."""
    own = hooks(model)
    if own.revision != theirs.identity.get("revision", 1) or method not in own.samplers:
        raise ChangedSamplerError


def _observed(model: Runnable) -> tuple[Any, ...] | None:
    structure = model.structure
    return None if structure is None else (structure.observations, structure.exogenous, structure.constants)
