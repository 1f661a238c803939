"""Write a plan down in Rust, choosing for each use of a lock where its guard is kept."""

from __future__ import annotations

import itertools
import json
import random
from string import Template
from textwrap import indent

from tests.generators.holders.plan import Actor, Lock, Plan, Routine, Use

CRATES = {"rust": ("std::sync", ".unwrap()"), "parking_lot": ("parking_lot", "")}

# `$take` gives a guard of type `$Guard`, and `$body` runs with it. Each is the statements, and the items they need.
KEEPERS = {
    "variable": ("let guard = $take;$mark\n$body\nblack_box(*guard);", ""),
    "dropped by name": ("let guard = $take;$mark\n$body\ndrop(guard);", ""),
    "box": ("let guard = black_box(Box::new($take));$mark\n$body\nblack_box(**guard);", ""),
    "vector": ("let mut all = Vec::new();\nall.push($take);$mark\n$body\nblack_box(all.len());", ""),
    "struct": (
        "let cursor = open$n(job);\n$body\nblack_box(cursor.position + *cursor.guard);",
        "struct Cursor$n { position: u64, guard: $Guard }\n#[inline(never)]\n"
        "fn open$n(job: &Job) -> Cursor$n {\n    let guard = $take;$mark\n"
        "    Cursor$n { position: black_box($n), guard }\n}",
    ),
    "callback": (
        "with$n(job, &|| {\n$body\n});",
        "#[inline(never)]\nfn with$n(job: &Job, visit: &dyn Fn()) {\n    let guard = $take;$mark\n"
        "    visit();\n    black_box(*guard + $n);\n}",
    ),
    "option": ("let guard = $flag.then(|| $take);$mark\n$body\nblack_box(guard.as_deref());", ""),
    "option in a struct": (
        "let mut session = Session$n { guard: None };\nif $flag {\n    session.guard = Some($take);$mark\n}\n"
        "$body\nblack_box(&session);",
        "struct Session$n { guard: Option<$Guard> }",
    ),
}
_OPTIONAL = ("option", "option in a struct")
_DROPPED = "black_box(*$take);\n$body\nblack_box(*$take);"
ENDINGS = (
    "std::thread::sleep(std::time::Duration::from_secs(3600));",
    "while job.threaded { std::thread::park(); if black_box(false) { break; } }",
    "let (_sender, receiver) = std::sync::mpsc::channel::<u8>();\nblack_box(receiver.recv().is_ok());",
)
HEAD = """\
// EXPECT: $expect
#![allow(unused)]
mod scenes;
use $crate::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::hint::black_box;

struct Job { table: &'static RwLock<u64>, threaded: bool, opts_in: bool, ending: fn(&Job) }
static SPARE: RwLock<u64> = RwLock::new(0);
"""


class RustProgram:
    def __init__(self, plan: Plan, rng: random.Random, crate: str) -> None:
        self.plan, self.rng = plan, rng
        self.crate, self.unwrap = CRATES[crate]
        self.wanted = {actor.wants.lock for actor in plan.actors if actor.wants}
        self.numbers = itertools.count(1)
        self.items: list[str] = []
        self.places = {lock: self.place(lock) for lock in plan.locks}

    def place(self, lock: Lock) -> str:
        kind, name = "RwLock" if lock.is_rwlock else "Mutex", f"LOCK{lock.number}"
        if self.rng.random() < 0.5:
            self.items.append(f"static {name}: {kind}<u64> = {kind}::new(0);")
            return name
        self.items.append(f"static {name}: [{kind}<u64>; 4] = [const {{ {kind}::new(0) }}; 4];")
        return f"{name}[job.threaded as usize + 1]"

    def function(self, statements: str) -> str:
        number, attribute = next(self.numbers), self.rng.choice(["", "#[inline(never)]\n"])
        body = indent(f"{statements}\nblack_box({number});", "    ")
        self.items.append(f"{attribute}fn step{number}(job: &Job) {{\n{body}\n}}")
        return f"step{number}"

    def expand(self, templates: tuple[str, str], use: Use, body: str, mark: str = "") -> str:
        is_rwlock = use.lock is None or use.lock.is_rwlock
        guard = f"RwLock{use.mode.title()}Guard" if is_rwlock else "MutexGuard"
        place = self.places[use.lock] if use.lock else "job.table"
        values = {
            "n": next(self.numbers),
            "take": f"{place}.{use.mode if is_rwlock else 'lock'}(){self.unwrap}",
            "Guard": f"{guard}<'static, u64>",
            "flag": "job.opts_in" if use.timing == "optional" else "job.threaded",
            "body": f"{self.function(body)}(job);" if self.rng.random() < 0.5 else body,
            "mark": mark,
        }
        code, items = (Template(template).substitute(values) for template in templates)
        self.items.append(items)
        return f"{{\n{indent(code, '    ')}\n}}"

    def keeper(self, use: Use) -> tuple[str, str]:
        return KEEPERS[self.rng.choice(_OPTIONAL if use.timing == "optional" else list(KEEPERS))]

    def ending(self, actor: Actor) -> str:
        if not actor.wants:
            return f"scenes::meet();\n{self.rng.choice(ENDINGS)}"
        return "scenes::meet();\n" + self.expand(self.keeper(actor.wants), actor.wants, "", f" // WAIT {actor.name}")

    def surround(self, body: str, use: Use, actors: list[Actor]) -> str:
        if use.timing == "dropped":
            return self.expand((_DROPPED, ""), use, body)
        if use.timing in ("earlier", "later"):
            visit = self.expand(self.keeper(use), use, "")
            return f"{visit}\n{body}" if use.timing == "earlier" else f"{body}\n{visit}"
        holders = [actor.name for actor in actors if actor.holds(use) in self.wanted]
        return self.expand(self.keeper(use), use, body, f" // HOLD {' '.join(holders)}" if holders else "")

    def starts(self, routine: Routine) -> list[str]:
        is_shared = len(routine.actors) > 1
        body = "(job.ending)(job);" if is_shared else self.ending(routine.actors[0])
        for use in reversed(routine.uses):
            body = self.surround(body, use, routine.actors)
        entry, starts = self.function(body), []
        for actor in routine.actors:
            ending = self.function(self.ending(actor)) if is_shared else "|_| ()"
            table = self.places[actor.job_lock].replace("job.threaded as usize + 1", "2") if is_shared else "SPARE"
            job = f"Job {{ table: &{table}, threaded: true, opts_in: {str(actor.opts_in).lower()}, ending: {ending} }}"
            starts.append(f'scenes::start("{actor.name}", || {entry}(black_box(&{job})));')
        return starts

    def text(self) -> str:
        starts = [start for routine in self.plan.routines for start in self.starts(routine)]
        self.rng.shuffle(starts)
        expect = self.plan.expectation()
        expect["cycles"] = [{**cycle, "class": "wait"} for cycle in expect["cycles"]]
        head = Template(HEAD).substitute(expect=json.dumps(expect), crate=self.crate)
        main = indent("\n".join([*starts, "scenes::ready_and_ticking();"]), "    ")
        return "\n\n".join([head, *filter(None, self.items), f"fn main() {{\n{main}\n}}\n"])
