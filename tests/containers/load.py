"""Ordinary users, who write and read while a test does harm. None of their calls may fail or give a wrong answer."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

from client import Client
from node import eventually
from orders import Orders

# Seconds between a user's rounds, which leave some CPU for the nodes of a small machine.
PAUSE = 0.2


class User:
    """Numbers its writes 0, 1, 2 and so on. Their count and their sum then reveal one that is lost or doubled."""

    def __init__(self, number: int, client: Client, orders: Orders) -> None:
        self.number = number
        self.client = client
        self.orders = orders
        self.rounds = 0
        self.longest_round = 0.0

    def work(self, stop: Event) -> None:
        while not stop.wait(PAUSE):
            start = time.monotonic()
            self.client.call("sql", f"INSERT INTO entries VALUES ({self.number}, {self.rounds})")
            record = f"id,type,n\n{self.number}.{self.rounds},{self.number},{self.rounds}\n"
            self.client.call("load", "-", stdin=record)
            self.check_writes(self.client, self.rounds + 1)
            self.orders.check_join(self.client)
            self.rounds += 1
            self.longest_round = max(self.longest_round, time.monotonic() - start)

    def check_writes(self, client: Client, rounds: int) -> None:
        expected = [rounds, sum(range(rounds))]
        client.expect(f"SELECT count(*), sum(n) FROM entries WHERE writer = {self.number}", expected)
        records = f"SELECT count(*), sum((attrs->>'n')::bigint) FROM artifacts WHERE type_tag = {self.number}"
        client.expect(records, expected)


class Load:
    def __init__(self, clients: Sequence[Client], orders: Orders) -> None:
        self.users = [User(number, client, orders) for number, client in enumerate(clients, 1)]
        self.running: list[Future[None]] = []
        clients[0].call("sql", "CREATE TABLE entries AS SELECT 0 AS writer, 0 AS n")
        [self.commits_before] = clients[0].row("SELECT count(*) FROM commits")

    def raise_failure(self) -> None:
        for user in self.running:
            if user.done():
                user.result()

    def wait_for_a_round(self) -> None:
        """Waits until each user has made a whole round of calls that began after this."""
        goals = [(user, user.rounds + 2) for user in self.users]

        def reached() -> bool:
            self.raise_failure()
            return all(user.rounds >= goal for user, goal in goals)

        eventually(reached, "each user has made a round of calls")

    def check_writes(self, client: Client) -> None:
        """Once the load has stopped, checks that `client` sees each acknowledged write, and one commit for each."""
        for user in self.users:
            user.check_writes(client, user.rounds)
        writes = 2 * sum(user.rounds for user in self.users)
        client.expect("SELECT count(*) FROM commits", [self.commits_before + writes])


@contextmanager
def under_load(clients: Sequence[Client], orders: Orders) -> Iterator[Load]:
    """Keeps a user at work on each client, from before the block until after it."""
    load = Load(clients, orders)
    stop = Event()
    with ThreadPoolExecutor(len(clients)) as threads:
        load.running = [threads.submit(user.work, stop) for user in load.users]
        try:
            load.wait_for_a_round()
            yield load
            load.wait_for_a_round()
        finally:
            stop.set()
    load.raise_failure()
    for user in load.users:
        print(f"user {user.number} made {user.rounds} rounds of calls, the longest in {user.longest_round:.1f} s")
