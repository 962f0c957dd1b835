"""Fingerprints that change when anything in an object does, and are the same in every process."""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from leastbias._workflows.sweep._cache_key.object_parts import parts_of
from leastbias._workflows.sweep._cache_key.used_globals import UnseenError
from leastbias.errors import LeastBiasError


class _Node(NamedTuple):
    value: Any  # kept, so that no other object can take its id
    label: bytes
    parts: list[Any]
    ordered: bool


class Fingerprints:
    """Takes fingerprints of objects that do not change meanwhile, and looks at each only once.

    `unseen` names what it met and could not look into.
    """

    def __init__(self, *, with_code: bool = True) -> None:
        self.unseen: set[str] = set()
        self._with_code = with_code
        self._nodes: dict[int, _Node] = {}

    def of(self, value: Any) -> str:
        """Return the fingerprint of all that can be reached from `value`.

        Objects refer to each other in cycles, so none can wait for its parts' fingerprints.
        Instead each takes on its parts' colours, round by round, until that tells no more objects
        apart. The result depends neither on the order of a set nor on which equal objects are one.
        """
        nodes = self._reached(value)
        colours = {key: node.label for key, node in nodes.items()}
        while True:
            before = len(set(colours.values()))
            colours = {key: _refined(node, colours) for key, node in nodes.items()}
            if len(distinct := set(colours.values())) == before:
                return _hashed([colours[id(value)], *sorted(distinct)]).hex()

    def _reached(self, value: Any) -> dict[int, _Node]:
        nodes: dict[int, _Node] = {}
        waiting = [value]
        while waiting:
            value = waiting.pop()
            if (key := id(value)) not in nodes:
                nodes[key] = self._nodes[key] = self._nodes.get(key) or self._node(value)
                waiting += nodes[key].parts
        return nodes

    def _node(self, value: Any) -> _Node:
        try:
            facts, parts, ordered = parts_of(value, with_code=self._with_code)
            return _Node(value, _hashed([ascii(facts).encode()]), list(parts), ordered)
        except LeastBiasError:
            raise
        except Exception as error:  # looking at an object can run any code of its class
            what = str(error) if isinstance(error, UnseenError) else f"a {type(value).__name__}"
            self.unseen.add(what)
            return _Node(value, _hashed([ascii(what).encode()]), [], True)


def _refined(node: _Node, colours: dict[int, bytes]) -> bytes:
    parts = [colours[id(part)] for part in node.parts]
    return _hashed([node.label, *(parts if node.ordered else sorted(parts))])


def _hashed(pieces: Iterable[bytes]) -> bytes:
    return hashlib.sha256(b"".join(pieces)).digest()
