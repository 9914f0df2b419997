"""What a release offers to programs: ``python tests/interface.py`` prints it as JSON, for ``fixtures/<version>/``."""

import argparse
import inspect
import json
import pkgutil
import re
from pathlib import Path

import macrosvar
from macrosvar.cli.commands import COMMANDS

NAMED_IN_THE_MANUAL = ["macrosvar.kernels.compiling.compiled"]
OPERATORS = {"__getitem__", "__iter__", "__len__", "__contains__", "__add__", "__sub__", "__mul__", "__truediv__"}


def parameters(function):
    """Each parameter's name, kind, and whether it may be left out."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, p.default is not p.empty] for p in found if not p.name.startswith("_")]


def entries(name, item):
    if inspect.ismodule(item):
        own = [key for key, value in vars(item).items() if getattr(value, "__module__", None) == item.__name__]
        for key in getattr(item, "__all__", own):
            if not key.startswith("_"):
                yield from entries(f"{name}.{key}", getattr(item, key))
    elif inspect.isclass(item):
        yield name, parameters(item.__init__ if item.__init__ is not object.__init__ else item.__new__)
        for base in (base for base in item.__mro__ if base.__module__.startswith("macrosvar")):
            for key in {*vars(base), *vars(base).get("__annotations__", ())}:
                if not key.startswith("_") or key in OPERATORS:
                    member = getattr(item, key, None)
                    yield f"{name}.{key}", parameters(member) if inspect.isroutine(member) else None
    else:
        yield name, parameters(item) if callable(item) else None


def interface():
    """Every public name with its parameters. Results that are only returned go by their class's name alone."""
    page = Path(macrosvar.__file__).parents[1] / "docs" / "api.md"
    found = {}
    for path in [*re.findall(r"^::: (\S+)", page.read_text(encoding="utf-8"), re.MULTILINE), *NAMED_IN_THE_MANUAL]:
        returned = path.count(".") > 1 and path.split(".")[1] not in ("inference", "kernels", "studies")
        name = path.rpartition(".")[2] if returned else path
        found |= dict(entries(name, pkgutil.resolve_name(path)))
        if returned:
            found[name] = None
    for command in COMMANDS:
        command(parser := argparse.ArgumentParser())
        kinds = {True: "KEYWORD_ONLY", False: "POSITIONAL_ONLY"}
        found[f"command {command.__name__}"] = [
            [flag, kinds[bool(action.option_strings)], not action.required]
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        ]
    return dict(sorted(found.items()))


def breaks(old, new):
    """How a call that fits the parameters ``old`` could fail, or bind otherwise, under ``new``."""
    if old is None:
        return []
    if new is None:
        return ["it can no longer be called"]
    now = {name: (kind, optional) for name, kind, optional in new}
    before, after = ([name for name, kind, _ in own if kind.startswith("POSITIONAL")] for own in (old, new))
    found = [f"{before} are now {after}"] * (after[: len(before)] != before)
    for name, kind, optional in old:
        if kind.startswith("VAR_"):
            found += [f"*{name} is lost"] * all(own != kind for own, _ in now.values())
        elif name not in now or (now[name][0] == "POSITIONAL_ONLY" != kind):
            found.append(f"{name} is lost")
        elif optional and not now[name][1]:
            found.append(f"{name} is now required")
    known = {name for name, *_ in old}
    added = [name for name, (kind, optional) in now.items() if not (name in known or optional or "VAR_" in kind)]
    return found + [f"{name} is new and required" for name in added]


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in interface().items()) + "\n}")
