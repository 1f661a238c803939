"""Who holds and wants which lock in a generated program, and what a right diagnosis of it says."""

from __future__ import annotations

import random
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

Mode = Literal["read", "write"]
# What a thread has to do with a lock when it reaches its ending. Only with the first two can it hold it.
Timing = Literal["held", "optional", "earlier", "later", "dropped"]


class Lock(NamedTuple):
    number: int
    is_rwlock: bool


class Use(NamedTuple):
    lock: Lock | None  # None: the rwlock in each thread's job
    mode: Mode
    timing: Timing = "held"


@dataclass
class Actor:
    name: str
    wants: Use | None  # None: it ends asleep, in I/O or running
    job_lock: Lock | None = None
    opts_in: bool = True  # takes the lock of an optional use

    def holds(self, use: Use) -> Lock | None:
        is_held = use.timing == "held" or (use.timing == "optional" and self.opts_in)
        return (use.lock or self.job_lock) if is_held else None


class Routine(NamedTuple):
    """Code that one or more threads run: nested uses of locks, outermost first, around each thread's ending."""

    uses: list[Use]
    actors: list[Actor]


@dataclass
class Plan:
    rng: random.Random
    locks: list[Lock] = field(default_factory=list)
    routines: list[Routine] = field(default_factory=list)
    cycle: list[Actor] = field(default_factory=list)
    names: int = 0

    @property
    def actors(self) -> list[Actor]:
        return [actor for routine in self.routines for actor in routine.actors]

    def new_lock(self, is_rwlock: bool = True) -> Lock:
        self.locks.append(Lock(len(self.locks), is_rwlock))
        return self.locks[-1]

    def new_actor(self, role: str, wants: Use | None = None, job_lock: Lock | None = None) -> Actor:
        self.names += 1
        return Actor(f"{role}{self.names}", wants, job_lock)

    def add_alone(self, actor: Actor, use: Use) -> None:
        """A thread in code of its own, which may also use a lock that nobody wants, or this one at other times."""
        uses = [use]
        if self.rng.random() < 0.3:
            private = self.new_lock(self.rng.random() < 0.6)
            uses.insert(self.rng.randrange(2), Use(private, "read" if private.is_rwlock else "write"))
        if use.timing == "held" and self.rng.random() < 0.25:
            uses.insert(0, use._replace(timing=self.rng.choice(["earlier", "later"])))
        self.routines.append(Routine(uses, [actor]))

    def add_twins(self, reader: Actor, twin: Actor, lock: Lock) -> None:
        """Two threads in the same code. The twin reads another lock, or none."""
        reader.job_lock = lock
        twin.opts_in = self.rng.random() < 0.6
        twin.job_lock = self.new_lock() if twin.opts_in else lock
        self.routines.append(Routine([Use(None, "read", "held" if twin.opts_in else "optional")], [reader, twin]))

    def add_reader(self, reader: Actor, lock: Lock, decoy: Actor | None = None) -> None:
        """A thread that holds the read lock and, if given, one that only looks as if it did."""
        if decoy and self.rng.random() < 0.5:
            self.add_twins(reader, decoy, lock)
            return
        self.add_alone(reader, Use(lock, "read"))
        if decoy:
            self.add_alone(decoy, Use(lock, "read", self.rng.choice(["earlier", "later", "dropped"])))

    def expectation(self) -> dict:
        blocked = [actor.name for actor in self.actors if actor.wants and actor not in self.cycle]
        cycles = [{"class": cycle_class(self.cycle), "threads": [a.name for a in self.cycle]}] if self.cycle else []
        verdict = "deadlock" if cycles else "blocked" if blocked else "clear"
        return {"verdict": verdict, "cycles": cycles, "blocked": blocked, "orphaned": []}


def cycle_class(cycle: list[Actor]) -> str:
    if len(cycle) == 1:
        return "rwlock-self"
    return "rwlock" if all(actor.wants.lock.is_rwlock for actor in cycle) else "mixed"


def add_ring(plan: Plan, is_closed: bool) -> None:
    """Threads that each hold a lock and want the next one's. The first lock is held for reading.

    In an open ring the first thread is a decoy, and the real reader waits for no lock.
    """
    rng = plan.rng
    size = rng.choice([1, 2, 2, 2, 2, 3, 3, 4])
    kinds = ["read", *rng.choices(["mutex", "read", "write"], [3, 1, 1], k=size - 1)]
    holds = [Use(plan.new_lock(kind != "mutex"), "read" if kind == "read" else "write") for kind in kinds]
    for index, hold in enumerate(holds):
        following = holds[(index + 1) % size]
        can_read = following.lock.is_rwlock and following.mode == "write"
        wants = Use(following.lock, rng.choice(["read", "write"]) if can_read else "write")
        actor = plan.new_actor("party", wants)
        if is_closed:
            plan.cycle.append(actor)
        if hold.mode == "write":
            plan.add_alone(actor, hold)
        elif index == 0 and not is_closed:
            plan.add_reader(plan.new_actor("reader"), hold.lock, decoy=actor)
        else:
            plan.add_reader(actor, hold.lock, decoy=plan.new_actor("decoy", wants) if rng.random() < 0.5 else None)
        if hold.mode == "read" and rng.random() < 0.3:
            plan.add_reader(plan.new_actor("reader"), hold.lock)


def add_opposite_readers(plan: Plan) -> None:
    uses = [Use(plan.new_lock(), "read") for _ in range(2)]
    plan.routines += [Routine(order, [plan.new_actor("reader")]) for order in (uses, uses[::-1])]


def make_plan(rng: random.Random) -> Plan:
    plan = Plan(rng)
    (shape,) = rng.choices(["cycle", "false cycle", "no wait"], [58, 40, 2])
    if shape != "no wait":
        add_ring(plan, is_closed=shape == "cycle")
    if shape == "no wait" or rng.random() < 0.1:
        add_opposite_readers(plan)
    return plan
