"""Predictions as a picture: each is drawn as a real deadlock is, in a frame of its own, with its steps numbered."""

from __future__ import annotations

from typing import Any

from gdbdl.model import Report
from gdbdl.orders.scenario import Forecast, Scenario
from gdbdl.report import dot
from gdbdl.report.prediction import headline
from gdbdl.report.words import CLASS_NAMES, Names

_MAX_DRAWN = 20


def draw(forecast: Forecast, hang: Report | None) -> Any:
    graph = dot.draw(hang) if hang else dot.new_graph(headline(forecast))
    for number, scenario in enumerate(forecast.predictions[:_MAX_DRAWN], 1):
        with graph.subgraph(name=f"cluster{number}") as frame:
            frame.attr(label=dot.label(f"Prediction {number}: {CLASS_NAMES[scenario.cycle.kind]}"), color=dot.GREY)
            _draw_scenario(frame, f"p{number}", scenario)
    if (more := len(forecast.predictions) - _MAX_DRAWN) > 0:
        graph.node("more_predictions", dot.label(f"and {more} more"), shape="plaintext")
    return graph


def _draw_scenario(frame: Any, prefix: str, scenario: Scenario) -> None:
    report, cycle, names = scenario.report, scenario.cycle, Names(scenario.report)
    locks = {key: f"{prefix}lock{index}" for index, key in enumerate(dict.fromkeys(cycle.locks))}
    threads = {tid: f"{prefix}thread{tid}" for tid in cycle.threads}
    for tid, node in threads.items():
        dot.add_thread(frame, node, [names.title(report.threads[tid])], dot.RED)
    for key, node in locks.items():
        dot.add_lock(frame, node, [names.typed_lock(key)], dot.RED)

    unheld = set(zip(cycle.locks, (*cycle.threads[1:], cycle.threads[0])))
    for number, turn in enumerate(scenario.turns, 1):
        if turn.lock not in locks or turn.action not in ("keep", "wait"):
            continue
        thread, lock, stack = threads[turn.tid], locks[turn.lock], (turn.at,) if turn.at else ()
        purpose = f" ({turn.mode})" if report.locks[turn.lock].traits.has_readers else ""
        if turn.action == "wait":
            dot.add_edge(frame, thread, lock, f"{number}. wants{purpose}", turn.mode, stack, dot.RED)
        else:
            dot.add_edge(frame, lock, thread, f"{number}. held by{purpose}", turn.mode, stack, dot.RED)
            unheld.discard((turn.lock, turn.tid))
    for key, tid in sorted(unheld):
        verb = "up to" if report.locks[key].category == "thread" else "next in line"
        dot.add_edge(frame, locks[key], threads[tid], verb, "write", (), dot.RED)
