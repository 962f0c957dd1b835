"""States that are made of several arrays, the leaves: dicts, tuples, and any pytree of JAX's."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple


class Node(NamedTuple):
    """A container, without its contents. A leaf has None in place of a node."""

    kind: Any  # dict, a class of tuples, or JAX's description of a pytree
    keys: tuple[Any, ...]
    children: tuple["Node | None", ...]


def structure_of(tree: Any) -> Node | None:
    """JAX would sort a dict's keys, and so reorder `x.values()` behind the user's back."""
    if isinstance(tree, Mapping):
        return Node(dict, tuple(tree), tuple(map(structure_of, tree.values())))
    if isinstance(tree, tuple):
        keys = getattr(tree, "_fields", range(len(tree)))
        return Node(type(tree), tuple(keys), tuple(map(structure_of, tree)))
    if "jax" not in sys.modules or _is_numbers(tree):
        return None
    from jax import tree_util

    found, kind = tree_util.tree_flatten_with_path(tree)
    if len(found) == 1 and not found[0][0]:
        return None
    keys = tuple(tree_util.keystr(path, simple=True, separator="_") for path, _ in found)
    return Node(kind, keys, (None,) * len(keys))


def names_in(node: Node | None, above: tuple[str, ...] = ()) -> Iterator[str]:
    if node is None:
        yield "_".join(above)
    else:
        for key, child in zip(node.keys, node.children, strict=True):
            yield from names_in(child, (*above, str(key)))


def leaves_of(node: Node | None, tree: Any) -> list[Any]:
    """Return the leaves, with None for any that a dict leaves out.

    Raises:
        ValueError: the tree has another structure.
    """
    if node is None or tree is None:
        return [tree for _ in names_in(node)]
    if node.kind is dict:
        if not isinstance(tree, Mapping) or tree.keys() - set(node.keys):
            raise ValueError
        parts = [tree.get(key) for key in node.keys]
    elif not isinstance(node.kind, type):
        parts = node.kind.flatten_up_to(tree)
    elif isinstance(tree, (tuple, list)):
        parts = list(tree)
    else:
        raise ValueError
    pairs = zip(node.children, parts, strict=True)
    return [leaf for child, part in pairs for leaf in leaves_of(child, part)]


def rebuilt(node: Node | None, leaves: Iterator[Any]) -> Any:
    if node is None:
        return next(leaves)
    parts = [rebuilt(child, leaves) for child in node.children]
    if node.kind is dict:
        return dict(zip(node.keys, parts, strict=True))
    if not isinstance(node.kind, type):
        return node.kind.unflatten(parts)
    return getattr(node.kind, "_make", node.kind)(parts)


def ranked(node: Node | None, ranks: Iterator[int]) -> tuple[Node | None, int]:
    """Return a structure whose dicts have the order of their leaves' ranks, and its least rank."""
    if node is None:
        return None, next(ranks)
    found = [ranked(child, ranks) for child in node.children]
    order = range(len(found))
    if node.kind is dict:
        order = sorted(order, key=lambda k: found[k][1])  # type: ignore[assignment]
    keys, children = tuple(node.keys[k] for k in order), tuple(found[k][0] for k in order)
    return Node(node.kind, keys, children), min((rank for _, rank in found), default=0)


def in_order_of(other: Any, tree: Any) -> Any:
    """Return a tree whose dicts have their keys in the order of another's."""
    if not isinstance(other, Mapping):
        return tree
    return {key: in_order_of(value, tree[key]) for key, value in other.items()}


def _is_numbers(tree: Any) -> bool:
    return isinstance(tree, list) and all(
        isinstance(x, int | float | complex) or _is_numbers(x) for x in tree
    )
