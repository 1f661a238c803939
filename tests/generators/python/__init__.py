"""Python programs that hang in a known way, from a seed: a ring of threads, closed or only seemingly so, with decoys.

Every thread passes `early` once its decoys are behind it, and `staged` once it has its own lock.
"""

from __future__ import annotations

import json
import random
import textwrap
from pathlib import Path
from string import Template

from tests.generators.python import idioms

SHAPES = {"ring": 9, "relock": 1, "join": 1, "false ring": 6, "timeout": 1, "signals": 1, "handed on": 1}
_PLAIN = "threading.Lock()"
_SLEEP = "time.sleep(3600)"
_IMPORTS = "import contextlib, functools, os, sys, threading, time, types, zlib"
_MAIN = """
early, staged = threading.Barrier(len(threads)), threading.Barrier(len(threads) + 1)
for thread in threads.values():
    thread.start()
staged.wait()
print("READY", os.getpid(), flush=True)
while True:
    time.sleep(3600)
"""


class _Program:
    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.top: list[str] = []
        self.threads: list[str] = []
        self._count = 0

    def _id(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def lock(self, kind: str | None = None) -> str:
        kind = kind or self.random.choices(list(idioms.KINDS), list(idioms.KINDS.values()))[0]
        definition, expression = idioms.OPAQUE_HOME if self.random.random() < 0.03 else self.random.choice(idioms.HOMES)
        name = self._id()
        self.top.append(Template(definition).substitute(id=name, kind=kind))
        return Template(expression).substitute(id=name)

    def wrap(self, template: str, lock: str, body: str, marker: str = "") -> str:
        text = Template(template.strip("\n")).substitute(id=self._id(), lock=lock)
        top, _, inside = text.replace("  MARK", f"  # {marker}").rpartition("\n---\n")
        self.top += [top] if top else []
        if self.random.random() < 0.25:  # one frame further in
            name = self._id()
            body = f"def {name}():\n{textwrap.indent(body, '    ')}\n{name}()"
        lines = (textwrap.indent(body, line[:-4]) if line.endswith("BODY") else line for line in inside.splitlines())
        return "\n".join(lines)

    def pick(self, *tables: dict[str, str]) -> str:
        return self.random.choice([template for table in tables for template in table.values()])

    def wait(self, name: str, lock: str) -> str:
        return self.wrap(self.pick(idioms.TAKES), lock, "pass", f"WAIT {name}")

    def thread(self, name: str, held: str | None, then: str, decoys: list[str], tries: str | None = None) -> None:
        body = self.wrap(self.pick(idioms.FAILED_TRIES), tries, then) if tries else then
        body = f"staged.wait()\n{body}"
        if held:
            body = self.wrap(self.pick(idioms.TAKES, idioms.ONLY_HOLDS), held, body, f"HOLD {name}")
        body = f"early.wait()\n{body}"
        for lock in decoys:
            body = self.wrap(self.pick(idioms.DECOYS), lock, body)
        self.top.append(f"def {name}():\n{textwrap.indent(body, '    ')}")
        self.threads.append(name)

    def some(self, locks: list[str]) -> list[str]:
        return self.random.sample(locks, self.random.randint(0, min(2, len(locks))))


def _ring(program: _Program, shape: str) -> dict:
    size = 1 if shape == "relock" else program.random.randint(2, 4)
    names = [f"party{index}" for index in range(size)]
    locks = [program.lock(_PLAIN if shape in ("relock", "handed on") else None) for _ in names]
    is_open = shape in ("false ring", "handed on")
    for index, (name, held) in enumerate(zip(names, locks)):
        wanted, is_first = locks[(index + 1) % size], index == 0
        others = [lock for lock in locks if lock != held]
        tries = program.random.choice(others) if others and program.random.random() < 0.2 else None
        if shape == "timeout" and is_first:
            then = program.wrap(idioms.TIMED_WAIT, wanted, "pass", f"WAIT {name}")
        elif shape == "join" and is_first:
            then = f"threads['{names[1]}'].join()  # WAIT {name}"
        else:
            then = program.wait(name, wanted)
        if shape == "false ring" and is_first:  # it only looks like the holder
            program.thread(name, None, then, [held, *program.some(others)], held if tries else None)
            program.thread("keeper", held, _SLEEP, program.some(others))
        elif shape == "handed on" and is_first:
            program.thread(name, None, then, [])
            program.top[-1] = program.top[-1].replace("early.wait()", f"early.wait()\n    {held}.acquire()", 1)
            program.thread("keeper", None, f"{_SLEEP}\n{held}.release()", [])
        else:
            is_awaited = not (shape == "join" and index == 1)
            program.thread(
                name, held if is_awaited else None, then, program.some(others), tries if shape != "join" else None
            )
    awaited = [lock for index, lock in enumerate(locks) if not (shape == "join" and index == 1)]
    bystanders = [f"late{index}" for index in range(program.random.randint(0, 2))]
    for name in bystanders:
        program.thread(name, None, program.wait(name, program.random.choice(awaited)), program.some(locks))
    if program.random.random() < 0.5:
        program.thread("idler", None, _SLEEP, program.some(locks))
    if shape == "timeout":
        return {"verdict": "suspected", "cycles": []}
    if is_open:
        return {"verdict": "blocked", "cycles": [], "blocked": names + bystanders}
    return {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": names}], "blocked": bystanders}


def _signals(program: _Program) -> dict:
    """Two threads that take turns through locks, and wait for a third to start them."""
    ping, pong = program.lock(_PLAIN), program.lock(_PLAIN)
    program.top.append(f"{ping}.acquire()\n{pong}.acquire()")
    for name, own, other in (("ping", ping, pong), ("pong", pong, ping)):
        program.thread(name, None, f"while True:\n    {own}.acquire()  # WAIT {name}\n    {other}.release()", [])
    program.thread("starter", None, f"{_SLEEP}\n{ping}.release()", [])
    program.thread("once", None, f"done = {_PLAIN}\ndone.acquire()\ndone.acquire()  # WAIT once", [])
    return {"verdict": "clear", "cycles": []}


def generate(seed: int, folder: Path) -> Path:
    program = _Program(seed)
    shape = program.random.choices(list(SHAPES), list(SHAPES.values()))[0]
    expect = _signals(program) if shape == "signals" else _ring(program, shape)
    threads = ", ".join(f"'{name}': threading.Thread(target={name}, name='{name}')" for name in program.threads)
    parts = [f"# Seed {seed}: {shape}\n# EXPECT: {json.dumps(expect)}\n{_IMPORTS}", *program.top]
    folder.mkdir(parents=True, exist_ok=True)
    source = folder / f"generated_{seed}.py"
    source.write_text("\n\n".join([*parts, f"threads = {{{threads}}}{_MAIN}"]))
    return source
