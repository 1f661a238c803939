"""Seeded random programs of locks, starts and joins, and the truth about each: the deadlocks of all its schedules.

Nothing here comes from gdbdl, so it can judge predictions. `write_c` turns programs into one C file, which runs each
in a process of its own, on a schedule that finishes.
"""

from __future__ import annotations

import random
from pathlib import Path
from typing import NamedTuple

LOCKS = ("m0", "m1", "m2", "m3", "rw", "wp")  # four mutexes, a plain rwlock, and one that prefers writers
TURNS = Path(__file__).with_name("turns.h")


class Op(NamedTuple):
    kind: str  # lock, try, unlock, start, join; queue, when a writer starts to wait for `wp`
    target: str | int
    mode: str = "write"
    line: int = 0
    skip: int = 0  # how many ops a failed try jumps over


class Program(NamedTuple):
    seed: int
    threads: list[list[Op]]  # the first is the main thread
    source: list[str]
    turns: list[int]  # which thread makes each op, in a schedule that finishes


class Deadlock(NamedTuple):
    lines: frozenset[tuple[int | None, int]]  # for each thread: where it took what is wanted of it, and where it waits
    locks: frozenset[str]


# Making programs


class _Writer:
    """Writes a program's C and its ops side by side."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.locks = self.random.sample(LOCKS, self.random.choice((2, 3, 3, 4, 4, 5)))
        count = self.random.choice((2, 3, 3, 3, 4, 4))
        self.parents = {child: self.random.choice((0, self.random.randrange(child))) for child in range(1, count)}
        self.size = {2: 7, 3: 5, 4: 3}[count]  # acquisitions in a thread
        # Sometimes the last two threads run one function, as a pool's do.
        is_pool = count > 2 and self.parents[count - 1] != count - 2 and self.chance(0.25)
        self.bodies = [*range(count - 1), count - 1 - is_pool]
        self.source = []
        written = {body: self.thread(seed, body) for body in sorted(set(self.bodies), reverse=True)}
        self.threads = [written[body] for body in self.bodies]

    def emit(self, text):
        self.source.append(text)
        return len(self.source)

    def chance(self, probability):
        return self.random.random() < probability

    def thread(self, seed, number):
        children = [child for child, parent in self.parents.items() if parent == number]
        self.pending = [("start", child) for child in children]
        for child in children:
            if self.chance(0.7):
                after = self.pending.index(("start", child)) + 1
                self.pending.insert(self.random.choice((after, *[len(self.pending)] * 3)), ("join", child))
        self.left = self.random.randint(self.size - 1, self.size + 1) - (2 if number == 0 else 0)
        self.emit(f"static void *thread_{seed}_{number}(void *me) {{")
        ops = []
        while self.left > 0 or self.pending:
            ops += self.statement(seed, {}, once=True)
        self.emit("return me; }")
        return ops

    def statement(self, seed, held, once):
        """`once` is whether the statement is sure to run exactly once, as a start or a join must."""
        if once and self.pending and (self.left <= 0 or self.chance(0.5 if self.pending[0][0] == "start" else 0.2)):
            kind, child = self.pending.pop(0)
            body = f"thread_{seed}_{self.bodies[child]}"
            line = self.emit(f"START({child}, {body});" if kind == "start" else f"JOIN({child});")
            return [Op(kind, child, line=line)]
        if once and self.left > 2 and self.chance(0.15):
            return self.loop(seed, held)
        return self.section(seed, held, once)

    def loop(self, seed, held):
        """Two passes over the same lines, one of which does something more."""
        self.left -= 1
        self.emit("for (int pass = 0; pass < 2; pass++) {")
        opening, closing, held = self.acquire(held, "lock")
        odd = self.random.randrange(2)
        self.emit(f"if (pass == {odd}) {{")
        extra = self.statement(seed, held, once=True)
        self.emit("}")
        usual = self.section(seed, held, once=False)
        closing = self.release(closing)
        self.emit("}")
        return [op for each in range(2) for op in (*opening, *(extra if each == odd else ()), *usual, *closing)]

    def acquire(self, held, kind, recursion=True):
        free = [lock for lock in self.locks if lock not in held or (recursion and held[lock] == "read")]
        if not free:
            return [], None, held
        self.left -= 1
        lock = self.random.choice(free)
        mode = "read" if lock in held or (lock in ("rw", "wp") and self.chance(0.6)) else "write"
        function = "mutex_%slock" if lock[0] == "m" else f"rwlock_%s{'rd' if mode == 'read' else 'wr'}lock"
        call = f"pthread_{function % ('try' if kind == 'try' else '')}(&{lock})"
        line = self.emit(f"STEP({call});")
        queue = [Op("queue", lock)] if (kind, lock, mode) == ("lock", "wp", "write") else []
        return [*queue, Op(kind, lock, mode, line)], lock, {**held, lock: mode}

    def release(self, lock):
        if lock is None:
            return []
        self.emit(f"STEP(pthread_{'mutex' if lock[0] == 'm' else 'rwlock'}_unlock(&{lock}));")
        return [Op("unlock", lock)]

    def section(self, seed, outer, once):
        """Takes a lock, does more, and releases it. A try that fails skips all of that."""
        kind = "try" if self.chance(0.1) else "lock"
        ops, lock, held = self.acquire(outer, kind)
        if kind == "lock" and lock not in outer and self.left > 0 and self.chance(0.1):  # hand over hand
            more, following, wider = self.acquire(held, "lock", recursion=False)
            if following:
                ops += more + self.release(lock)
                lock, held = following, {name: mode for name, mode in wider.items() if name != lock}
        for probability in (0.8 if not outer else 0.3, 0.35, 0.2):
            if self.left > 0 and lock and self.chance(probability):
                ops += self.statement(seed, held, once and kind == "lock")
        ops += self.release(lock)
        return [ops[0]._replace(skip=len(ops) - 1), *ops[1:]] if ops and kind == "try" else ops


def generate(seed):
    """None if no schedule finishes with every try a success, since no passing run then shows the whole program."""
    writer = _Writer(seed)
    turns = _Machine(writer.threads).finish(writer.random)
    return None if turns is None else Program(seed, writer.threads, writer.source, turns)


def programs(first_seed, count):
    found = []
    while len(found) < count:
        found += filter(None, [generate(first_seed)])
        first_seed += 1
    return found


def write_c(some_programs, path):
    """Each program's lines count from 1, in a file named SEED.c."""
    parts = [f'#include "{TURNS}"']
    for program in some_programs:
        parts += [f'#line 1 "{program.seed}.c"', *program.source]
    parts.append("int main(void) {")
    for program in some_programs:
        parts.append(f'run({program.seed}, thread_{program.seed}_0, "{"".join(map(str, program.turns))}");')
    path.write_text("\n".join([*parts, "}\n"]))
    return path


# Searching every schedule


class _Machine:
    """A state is each thread's place in its ops, or -1 before it is started."""

    def __init__(self, threads):
        self.threads = threads
        self.first = (0, *[-1] * (len(threads) - 1))
        self.holds = [list(self._holds_by_place(ops)) for ops in threads]

    @staticmethod
    def _holds_by_place(ops):
        held = []
        for op in ops:
            yield {each.target: each for each in reversed(held)}  # of a recursive read, the first
            if op.kind in ("lock", "try"):
                held.append(op)
            elif op.kind == "unlock":
                del held[max(index for index, each in enumerate(held) if each.target == op.target)]
        yield {}

    def op(self, state, thread):
        return self.threads[thread][state[thread]] if 0 <= state[thread] < len(self.threads[thread]) else None

    def blockers(self, state, thread):
        """Who keeps a thread from its next op: (that thread, the line of its hold, by way of what)."""
        op = self.op(state, thread)
        if op and op.kind == "join" and state[op.target] != len(self.threads[op.target]):
            return [(op.target, None, op.target)]
        if not op or op.kind not in ("lock", "try"):
            return []
        holds = [(other, self.holds[other][place].get(op.target)) for other, place in enumerate(state) if place > 0]
        holds = [(other, hold) for other, hold in holds if hold]
        found = [(other, hold.line, op.target) for other, hold in holds if "write" in (op.mode, hold.mode)]
        if (op.target, op.mode) == ("wp", "read") and holds and not found:
            queued = [other for other, at in enumerate(state) if at > 0 and self.threads[other][at - 1].kind == "queue"]
            return [(other, None, "queue") for other in queued]
        return found

    def after(self, state, thread, skip=0):
        op, places = self.op(state, thread), list(state)
        places[thread] += 1 + skip
        if op.kind == "start":
            places[op.target] = 0
        return tuple(places)

    def finish(self, rng):
        seen = set()

        def search(state):
            ready = [thread for thread in range(len(state)) if self.op(state, thread)]
            if not ready:
                return []
            seen.add(state)
            for thread in rng.sample(ready, len(ready)):
                # The real call waits as soon as it queues, so here those two go together.
                queued = self.after(state, thread) if self.op(state, thread).kind == "queue" else state
                following = None if self.blockers(queued, thread) else self.after(queued, thread)
                if following and following not in seen and (rest := search(following)) is not None:
                    return [thread, *rest]
            return None

        return search(self.first)

    def cycles(self, state, waits):
        def extend(first, thread, path):
            for other, line, way in waits.get(thread, ()):
                step = (line, other, way)
                if any(way == earlier for _, _, earlier in path):
                    continue  # a cycle that passes a lock twice is made of smaller ones
                if other == first:
                    yield [*path, step]
                elif other > first and all(other != earlier for _, earlier, _ in path):
                    yield from extend(first, other, [*path, step])

        for first in waits:
            for path in extend(first, first, []):
                lines = frozenset((line, self.op(state, thread).line) for line, thread, _ in path)
                yield Deadlock(lines, frozenset(way for _, _, way in path if way in LOCKS))


def deadlocks(program):
    """Every cycle of waits in every state that the program can reach."""
    machine = _Machine(program.threads)
    found, seen, unvisited = set(), {machine.first}, [machine.first]
    while unvisited:
        state = unvisited.pop()
        waits = {}
        for thread in range(len(state)):
            if not (op := machine.op(state, thread)):
                continue
            blockers = machine.blockers(state, thread)
            if blockers and op.kind != "try":
                waits[thread] = blockers
            elif (following := machine.after(state, thread, op.skip if blockers else 0)) not in seen:
                seen.add(following)
                unvisited.append(following)
        if len(waits) > 1:
            found.update(machine.cycles(state, waits))
    return found
