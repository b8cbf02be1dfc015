"""The nodes of a connection, and which of them takes the next call."""

import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from backsight._errors import UnavailableError
from backsight._node import Node

T = TypeVar("T")

# The pause in seconds before each round of attempts. A round tries every node once.
PAUSES: tuple[float, ...] = (0, 0.2, 0.8, 2)

# If a node is gone after a query has run on it for this many seconds, the query may be what ended it.
SUSPECT_AFTER = 1.0


class Cluster:
    """Sends every call to one node, and fails over to the next when that node is lost."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.nodes = nodes
        self.current = nodes[0]

    def retry(self, call: Callable[[Node], T], *, is_query: bool = False) -> T:
        """Makes a call that is safe to repeat, until a node is available for it.

        A query that may have ended a node is not carried on to the next, which it might end too.
        """
        reasons: dict[str, str] = {}
        for pause in PAUSES:
            time.sleep(pause)
            first = self.nodes.index(self.current)
            for node in (*self.nodes[first:], *self.nodes[:first]):
                began = time.monotonic()
                try:
                    answer = call(node)
                except UnavailableError as error:
                    if is_query and time.monotonic() - began >= SUSPECT_AFTER and node.has_ended(error):
                        self.leave(node)
                        advice = "the query may have ended that node, so it was sent to no other"
                        raise UnavailableError(f"{error}; {advice}") from None
                    reasons[node.address] = str(error)
                else:
                    self.current = node
                    return answer
        raise UnavailableError("; ".join(reasons.values()))

    def leave(self, node: Node) -> None:
        """Sends later calls to the node after this one."""
        self.current = self.nodes[(self.nodes.index(node) + 1) % len(self.nodes)]
