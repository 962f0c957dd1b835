"""Describes the installed package's public interface.

Run it with a release installed to pin that release:

    python tests/support/interface.py > tests/released/COMMIT.json
"""

import argparse
import importlib
import inspect
import json
import pkgutil

import leastbias
from leastbias import cli


def parameters(function):
    """Return the parameters as in a signature: `*` before keyword-only ones, `=` after optional."""
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:  # a class that only inherits from a built-in one
        return None
    marks = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}
    words = []
    for p in listed:
        if p.kind is p.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        words.append(marks.get(p.kind.name, "") + p.name + "=" * (p.default is not p.empty))
    return " ".join(words)


def describe(name, value):
    """Yield the dotted name and the parameters of a function, or of a class and its members."""
    yield name, parameters(value)
    if inspect.isclass(value):
        ours = [base for base in value.__mro__ if base.__module__.startswith("leastbias")]
        for key in sorted({key for base in ours for key in vars(base) if key[0] != "_"}):
            member = getattr(value, key)
            yield f"{name}.{key}", parameters(member) if callable(member) else None


def public_names():
    found = pkgutil.walk_packages(leastbias.__path__, "leastbias.")
    for path in ["leastbias", *(module.name for module in found if "._" not in module.name)]:
        module = importlib.import_module(path)
        exported = getattr(module, "__all__", ())
        for name in sorted({*exported, *vars(module)}):
            value = getattr(module, name)
            own = getattr(value, "__module__", None) == path and not name.startswith("_")
            if (name in exported or own) and (inspect.isclass(value) or inspect.isfunction(value)):
                yield from describe(f"{path}:{name}", value)


def flags(command):
    """Return how many words each argument of a command takes, and its choices."""
    parser = argparse.ArgumentParser(add_help=False)
    importlib.import_module(f"leastbias.cli.{command}").add_arguments(parser)
    return {
        flag: {
            "words": action.nargs,
            "required": action.required,
            "choices": list(action.choices or ()),
        }
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    commands = {f"{c} {flag}": about for c in cli.COMMANDS for flag, about in flags(c).items()}
    lines = (
        f' "{title}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in table.items())
        + "\n }"
        for title, table in {"names": dict(public_names()), "flags": commands}.items()
    )
    print("{\n" + ",\n".join(lines) + "\n}")
