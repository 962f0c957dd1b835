"""The global variables and the imports that a function's code uses."""

import dis
import functools
import importlib
import importlib.util
import itertools
from types import CodeType, FunctionType, ModuleType
from typing import Any

from leastbias._workflows.sweep._cache_key.libraries import is_library, version

_GLOBAL = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")
# With these, code can reach what it does not name.
_DYNAMIC = ("eval", "exec", "globals", "__import__")


class UnseenError(Exception):
    """Something that a sweep uses could change without our noticing. The message says what."""


def referred_to(function: FunctionType) -> dict[str, Any]:
    """Return those values by name. Of a user's module, only the attributes that are used count."""
    chains, imports = _scan(function.__code__)
    space, found = function.__globals__, {}
    for name, *attributes in chains:
        if name in space:
            found[".".join([name, *attributes])] = _followed(space[name], attributes)
        elif name in _DYNAMIC:
            raise UnseenError(f"{name}() in {function.__qualname__}")
    for name, wanted in imports:
        found[f"import {name} {wanted}"] = _imported(name, wanted, space.get("__package__"))
    return found


def _followed(value: Any, attributes: list[str]) -> Any:
    for name in attributes:
        if not _is_users_source(value) or name not in vars(value):
            break
        value = vars(value)[name]
    return value


def _is_users_source(value: Any) -> bool:
    return (
        isinstance(value, ModuleType)
        and not is_library(value.__name__)
        and compiled_file(value) is None
    )


def compiled_file(module: ModuleType) -> str | None:
    """Return the file of an extension module, such as f2py or Cython makes."""
    file = vars(module).get("__file__")
    return file if isinstance(file, str) and file.endswith((".so", ".pyd")) else None


def _imported(name: str, wanted: tuple[str, ...], package: str | None) -> Any:
    name = importlib.util.resolve_name(name, package)
    if is_library(name):
        return version(name)
    try:
        module = __import__(name, fromlist=wanted)
    except ImportError:  # as when only the workers have it
        raise UnseenError(f"the module {name}, which cannot be imported here") from None
    return [_followed(module, [attribute]) for attribute in wanted] or module


@functools.lru_cache(maxsize=4096)
def _scan(code: CodeType) -> tuple[set[tuple[str, ...]], set[tuple[str, tuple[str, ...]]]]:
    """Return each global with the attributes taken from it, and each import with its names."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    chains, imports = set(), set()
    for k, step in enumerate(steps):
        if step.opname in _GLOBAL:
            taken = itertools.takewhile(lambda later: later.opname in _ATTRIBUTE, steps[k + 1 :])
            chains.add((step.argval, *(later.argval for later in taken)))
        elif step.opname == "IMPORT_NAME":
            level, wanted = steps[k - 2].argval, steps[k - 1].argval
            imports.add(("." * level + step.argval, wanted or ()))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            more_chains, more_imports = _scan(inner)
            chains, imports = chains | more_chains, imports | more_imports
    return chains, imports
