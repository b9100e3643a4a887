"""Searches of directed graphs: what can be reached, and the strong components.

A graph is a list of edges (origin, end), or a boolean matrix `pattern[to, from]`.
"""

from __future__ import annotations

from collections.abc import Collection, Container, Iterable

import numpy as np
from scipy.sparse import csgraph, csr_array

_SMALL = 48  # below this many nodes, dense products beat the overhead of sparse graphs


def descendants(
    start: Iterable[int], edges: Collection[tuple[int, int]], barred: Container[int] = ()
) -> set[int]:
    """`start`, and the nodes that it leads to, by paths that never touch the `barred` ones."""
    found, fresh = set(), {node for node in start if node not in barred}
    while fresh:
        found |= fresh
        fresh = {end for origin, end in edges if origin in fresh and end not in barred} - found
    return found


def reached(start: np.ndarray, origins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """`descendants` for arrays: `start` and the result are masks (node,), the edges (edge,)."""
    found = start.copy()
    while (fresh := ends[found[origins] & ~found[ends]]).size:
        found[fresh] = True
    return found


def closure(pattern: np.ndarray) -> np.ndarray:
    """(..., to, from): whether `to` is `from` or can be reached from it, by repeated squaring."""
    reach = (pattern | np.eye(pattern.shape[-1], dtype=bool)).astype(np.float32)
    for _ in range(max(pattern.shape[-1] - 2, 0).bit_length()):
        reach = np.sign(reach @ reach)
    return reach > 0


def component_labels(pattern: np.ndarray) -> np.ndarray:
    """(node,): a label that the nodes of a strong component share. They all reach each other."""
    if len(pattern) > _SMALL:
        return csgraph.connected_components(csr_array(pattern), connection="strong")[1]
    reach = closure(pattern)
    return (reach & reach.T).argmax(axis=1) if len(pattern) else np.empty(0, dtype=int)


def strong_components(pattern: np.ndarray) -> list[np.ndarray]:
    """The nodes of each strong component. A node on no cycle is a component by itself."""
    labels = component_labels(pattern)
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())]


def components_in_order(pattern: np.ndarray) -> list[np.ndarray]:
    """The strong components, each after all those that lead to it."""
    upstream = closure(pattern).sum(axis=1)
    return sorted(strong_components(pattern), key=lambda nodes: upstream[nodes[0]])
