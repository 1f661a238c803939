"""Writes a plan as a program. Every thread's function is started twice, so any two of them can overlap."""

from __future__ import annotations

import random

from tests.generators.faults.idioms import C_PRELUDE, CPP_PRELUDE, Lock
from tests.generators.faults.plan import Plan, Side

_WORK = "work = input;"


def write(plan: Plan, is_faulty: bool) -> str:
    return _Writer(plan, "" if is_faulty else plan.cure).program()


class _Writer:
    def __init__(self, plan: Plan, cure: str) -> None:
        self._plan, self._cure = plan, cure
        self._chance = random.Random(plan.seed)
        self._locks: list[Lock] = []
        self._functions: list[str] = []
        self._setup: list[str] = []
        self._fields: list[str] = []
        self._threads: list[str] = []

    def _lock(self, storage: str, is_rwlock: bool = False, is_recursive: bool = False) -> Lock:
        self._locks.append(Lock(f"res{len(self._locks)}", storage, is_rwlock, is_recursive, self._plan.is_cpp))
        return self._locks[-1]

    def _function(self, body: str, parameters: str = "", result: str = "void") -> str:
        name = f"step{len(self._functions)}"
        apart = "APART " if self._chance.random() < 0.7 else ""
        self._functions.append(f"static {apart}{result} {name}(struct app *app{parameters}) {{\n{body}\n}}")
        return name

    def _thread(self, body: str) -> None:
        self._threads.append(f"thread{len(self._threads)}")
        start = f"static void *{self._threads[-1]}(void *given) {{\nstruct app *app = (struct app *)given;"
        self._functions.append(f"{start}\n{body}\nreturn 0;\n}}")

    def _route(self, route: str, inner: str, misses: bool = False) -> str:
        """Statements that lead to `inner`. With `misses`, a pointer is made to lead to harmless code instead."""
        if route in ("inline", "loop", "switch", "handler", "lambda", "destructor"):
            return self._local_route(route, inner)
        target = self._function(inner)
        if route == "chain":
            for _ in range(3):
                target = self._function(f"if (input > 3) {target}(app);\n{_WORK}")
        if route in ("call", "chain"):
            return f"{target}(app);"
        harmless = self._function(_WORK)
        if route == "table":
            number = len(self._functions)
            self._functions.append(
                f"struct ops{number} {{ void (*idle)(struct app *); void (*run)(struct app *); }};\n"
                f"static const struct ops{number} table{number} = {{{harmless}, {target}}};"
            )
            self._fields.append(f"const struct ops{number} *ops{number};")
            self._setup.append(f"app->ops{number} = &table{number};")
            return f"app->ops{number}->run(app);"
        if route == "virtual":
            return self._virtual(target, harmless, misses)
        caller = self._function(f"{_WORK}\ncallback(app);\n{_WORK}", ", void (*callback)(struct app *)")
        self._thread(f"{caller}(app, {target if misses else harmless});")
        return f"{caller}(app, {harmless if misses else target});"

    def _local_route(self, route: str, inner: str) -> str:
        if route == "loop":
            return f"for (int i = 0; i < input; i++) {{\nif (work == i) continue;\n{inner}\n}}"
        if route == "switch":
            cases = "".join(f"case {number}: work = input * {number + 7}; break;\n" for number in (0, 1, 2, 4, 5))
            return f"switch (input) {{\n{cases}case 3: {inner}\nbreak;\n}}"
        if route == "handler":
            return f"try {{ validate(input); }} catch (const Failure &) {{\n{inner}\n}}"
        if route == "lambda":
            return f"[&] {{\n{inner}\n}}();"
        if route == "destructor":
            return f"{{\nstruct Last {{ struct app *app; APART ~Last() {{\n{inner}\n}} }} last{{app}};\n{_WORK}\n}}"
        return inner

    def _virtual(self, target: str, harmless: str, misses: bool) -> str:
        """Two interfaces with their functions in the same slot, so that only the class tells them apart."""
        names = [f"Face{len(self._functions)}{letter}" for letter in "ab"]
        for name, body in zip(names, (target, harmless)):
            method = "void run(struct app *app) override"
            self._functions.append(
                f"struct {name} {{ virtual ~{name}() {{}} virtual void run(struct app *) = 0; }};\n"
                f"struct {name}Real : {name} {{ APART {method} {{ {body}(app); }} }};\n"
                f"struct {name}Idle : {name} {{ APART {method} {{ work = 9; }} }};"
            )
            self._fields.append(f"struct {name} *to{name};")
            self._setup.append(f"if (input) app->to{name} = new {name}Real; else app->to{name} = new {name}Idle;")
        self._thread(f"app->to{names[not misses]}->run(app);")
        return f"app->to{names[misses]}->run(app);"

    def _nested(
        self, side: Side, outer: Lock, inner: Lock, cure: str = "", reads: tuple[bool, bool] = (False, False)
    ) -> str:
        """A call to a function that takes one lock and then the other, unless the cure keeps it from that."""
        second = inner.around(side.inner, _WORK, reads[1])
        if cure == "trylock":
            second = f"if ({inner.attempt()}) {{ {_WORK} {inner.calls('direct', False)[1]} }}"
        if self._plan.cure == "flag" and side is self._plan.sides[-1]:
            choosy = self._function(f"if (must_lock) {second} else {_WORK}", ", int must_lock")
            self._thread(f"{choosy}(app, 1);")
            second = f"{choosy}(app, {int(cure != 'flag')});"
        way = self._route(side.route, second, misses=cure == "other target")
        body = outer.around(side.outer, _WORK if cure == "released" else way, reads[0])
        return f"{self._function(f'{body} {way}' if cure == 'released' else body)}(app);"

    def _inversion(self) -> None:
        plan, cure = self._plan, self._cure
        ring = [self._lock(*each) for each in zip(plan.storages, plan.is_rwlock)]
        gate = self._lock("global")
        for index, side in enumerate(plan.sides):
            outer, inner = ring[index], ring[(index + 1) % len(ring)]
            is_last = inner is ring[0]
            # With "readers", the faulty program has the first lock read on one side only.
            reads = (plan.cure == "readers" and not index, cure == "readers" and is_last)
            pair = (inner, outer) if is_last and cure == "one order" else (outer, inner)
            body = self._nested(side, *pair, cure if is_last else "", reads)
            if plan.cure.startswith("gate") and (cure or not is_last) and index in (0, len(ring) - 1):
                body = f"{self._function(body)}(app);" if plan.cure == "gate in caller" else body
                body = gate.around(side.inner, body)
            self._thread(body)

    def _relock(self) -> None:
        plan, cure = self._plan, self._cure
        lock = self._lock(plan.storages[0], plan.is_rwlock[0], cure == "recursive")
        other = self._lock(plan.storages[0], plan.is_rwlock[0])
        reads = (plan.pattern == "upgrade", cure == "reads twice")
        self._thread(self._nested(plan.sides[0], lock, other if cure == "other object" else lock, cure, reads))

    def _leak(self) -> None:
        plan, cure = self._plan, self._cure
        lock = self._lock(plan.storages[0], plan.is_rwlock[0])
        guard = "lock_guard" if plan.is_cpp else "cleanup"
        take, drop = lock.calls(guard if cure == "guard" else plan.sides[0].outer, False)
        if cure == "hands over":
            begin = self._function(f"{take}\nif (input < 0) {{ {drop} return -1; }}\nreturn 0;", result="int")
            self._thread(f"if ({begin}(app) == 0) {{ {_WORK} {drop} }}")
            return
        early = {"unlocks": drop, "flag": f"{drop} held = 0;"}.get(cure, "")
        late = f"if (held) {{ {drop} }}" if plan.cure == "flag" else drop
        exits = {
            "return": f"if (input < 0) {{ {early} return -1; }}",
            "goto": f"if (input < 0) {{ {early} goto out; }}",
            "loop": f"for (int i = 0; i < input; i++) if (work == i) {{ {early} return i; }}",
            "switch": f"switch (input) {{ case 1: work = 4; break; case 2: {early} return 2; default: work = 5; }}",
            "throw": f"if (input < 0) {{ {early} throw Failure{{1}}; }}",
            "callee throws": f"try {{ validate(input); }} catch (...) {{ {early} throw; }}"
            if early
            else "validate(input);",
        }
        body = f"int held = 1;\n{take}\n{exits[plan.exit]}\n{_WORK}\n{late}\nout:\nreturn 0;"
        call = f"work = {self._function(body, result='int')}(app);"
        self._thread(f"try {{ {call} }} catch (const Failure &) {{ work = 0; }}" if plan.is_cpp else call)

    def program(self) -> str:
        plan = self._plan
        {"order-inversion": self._inversion, "leak": self._leak}.get(plan.pattern, self._relock)()
        first, second = self._lock("heap"), self._lock("global", is_rwlock=True)
        for side in plan.decoys:
            self._thread(self._nested(side, first, second))
        paddings = random.Random(plan.seed)
        members = [f"struct {lock.name}_type *{lock.name};" for lock in self._locks if "heap" in lock.storage]
        new = "new struct app()" if plan.is_cpp else "calloc(1, sizeof *app)"
        starts = "\n".join(f"pthread_create(&threads[count++], 0, {name}, app);" for name in self._threads)
        parts = [
            CPP_PRELUDE if plan.is_cpp else C_PRELUDE,
            *(lock.declaration(paddings.randrange(3)) for lock in self._locks),
            f"struct app {{ {' '.join([*members, *self._fields])} }};",
            *(lock.own_functions() for lock in self._locks if not plan.is_cpp),
            *self._functions,
            f"int main(int argc, char **argv) {{\nstruct app *app = {new};\nthreaded = argc;",
            *(lock.creation() for lock in self._locks),
            *self._setup,
            f"pthread_t threads[64];\nint count = 0;\nfor (int i = 0; i < 2; i++) {{\n{starts}\n}}",
            "while (count) pthread_join(threads[--count], 0);\n}\n",
        ]
        return "\n".join(parts)
