"""The graph as a picture: threads are boxes, locks are ovals, cycles are red, and read edges are dashed."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from gdbdl.errors import GdbdlError
from gdbdl.graph.mlag import Mlag
from gdbdl.model import LockId, Report, Stack, Thread, own_frames
from gdbdl.report import causes
from gdbdl.report.source import printable
from gdbdl.report.words import Names, line_of, plural

FORMATS = ("dot", "svg", "png")
RED, AMBER, GREY = "#c62828", "#ef6c00", "#616161"
_FILLS = {RED: "#ffebee", AMBER: "#fff3e0", GREY: "#f5f5f5"}
_MAX_THREAD_NODES = 300


def label(*lines: str) -> str:
    """Lines of text as they are: a backslash, an entity or angle brackets in them mean nothing to Graphviz."""
    text = "\\n".join(line.replace("\\", "\\\\").replace("&", "&amp;") for line in lines if line)
    return f" {text} " if text.startswith("<") else text  # else it would be taken for an HTML label


def new_graph(title: str) -> Any:
    try:
        import graphviz
    except ImportError:
        raise GdbdlError("the graphviz module is missing", "`pip install graphviz` brings it.") from None
    font = {"fontname": "Helvetica,Arial,sans-serif"}
    return graphviz.Digraph(
        "gdbdl",
        graph_attr={**font, "label": label(title), "labelloc": "t", "nodesep": "0.5", "pad": "0.2"},
        node_attr={**font, "fontsize": "11"},
        edge_attr={**font, "fontsize": "10"},
    )


def add_thread(graph: Any, node: str, lines: list[str], colour: str) -> None:
    graph.node(node, label(*lines), shape="box", style="rounded,filled", fillcolor=_FILLS[colour], **_pen(colour))


def add_lock(graph: Any, node: str, lines: list[str], colour: str) -> None:
    graph.node(node, label(*lines), shape="ellipse", **_pen(colour))


def add_edge(graph: Any, tail: str, head: str, verb: str, mode: str, stack: Stack, colour: str) -> None:
    lines = [f" {verb} ", *(f" {line_of(site)} " for site in own_frames(stack)[:1] if line_of(site))]
    style = {"style": "dashed", "arrowhead": "empty"} if mode == "read" else {"style": "solid"}
    graph.edge(tail, head, label(*lines), fontcolor=colour, **style, **_pen(colour))


def _pen(colour: str) -> dict[str, str]:
    return {"color": colour, "penwidth": "1" if colour == GREY else "2.2"}


def draw(report: Report, also: Sequence[int] = ()) -> Any:
    """Idle and running threads are left out, unless they are in another's way or among `also`."""
    graph, mlag, names = new_graph(causes.headline(report)), Mlag(report), Names(report)
    colours: dict[object, str] = {}  # of threads, locks, and (lock, next thread) edges
    for colour, cycles in ((AMBER, report.suspects), (RED, report.cycles)):
        for cycle in cycles:
            edges = zip(cycle.locks, [*cycle.threads[1:], cycle.threads[0]])
            colours.update(dict.fromkeys([*cycle.threads, *cycle.locks, *edges], colour))
    stuck = [
        tid
        for tid, thread in report.threads.items()
        if thread.state not in ("idle", "running") or thread.behind is not None
    ]
    in_findings = (tid for finding in report.findings for tid in finding.threads)
    tids = mlag.downstream([*also, *(tid for tid in colours if isinstance(tid, int)), *stuck, *in_findings])
    requests = {request for tid in tids if (request := mlag.request(tid))}
    in_the_way = {blocker.tid for request in requests for blocker in mlag.blockers(request)}
    groups: dict[object, list[Thread]] = {}
    for thread in (report.threads[tid] for tid in tids):
        groups.setdefault(thread.tid if thread.tid in in_the_way else (thread.waits, thread.stack), []).append(thread)
    drawn = list(groups.values())[:_MAX_THREAD_NODES]
    awaited = dict.fromkeys(members[0].waits.lock for members in drawn if members[0].waits)
    nodes = {key: f"lock{index}" for index, key in enumerate(awaited)}
    for key, node in nodes.items():
        lock = report.locks[key]
        remark = "nobody can release it" if lock.lost else "holder not known" if key in report.unexplained else ""
        add_lock(
            graph,
            node,
            [names.typed_lock(key), remark],
            RED if lock.lost else AMBER if remark else colours.get(key, GREY),
        )
    for members in drawn:
        _draw_threads(graph, report, names, members, nodes, colours)
    if len(groups) > len(drawn):
        graph.node("more", label(f"and {len(groups) - len(drawn)} more"), shape="plaintext")
    return graph


def _draw_threads(
    graph: Any,
    report: Report,
    names: Names,
    members: list[Thread],
    nodes: dict[LockId, str],
    colours: dict[object, str],
) -> None:
    thread, node = members[0], f"thread{members[0].tid}"
    colour = colours.get(thread.tid, GREY)
    title = names.title(thread) if len(members) == 1 else plural(len(members), "thread")
    add_thread(graph, node, [title, "" if thread.waits else printable(thread.activity or "running")], colour)

    def purpose(key: LockId, mode: str) -> str:
        return f" ({mode})" if report.locks[key].traits.has_readers else ""

    if wait := thread.waits:
        add_edge(
            graph, node, nodes[wait.lock], f"wants{purpose(wait.lock, wait.mode)}", wait.mode, thread.wait_stack, colour
        )
        if (wait.lock, thread.tid) in colours and all(hold.lock != wait.lock for hold in thread.holds):
            add_edge(graph, nodes[wait.lock], node, "next in line", "write", (), colour)
    for hold in (hold for hold in thread.holds if hold.lock in nodes):
        verb = "held by" if hold.certainty == "proven" else "perhaps held by"
        verb = verb + purpose(hold.lock, hold.mode) if report.locks[hold.lock].category == "lock" else "up to"
        add_edge(graph, nodes[hold.lock], node, verb, hold.mode, hold.stack, colours.get((hold.lock, thread.tid), GREY))
    for key in (
        key for key in nodes if report.locks[key].category == "thread" and report.locks[key].owner == thread.tid
    ):
        add_edge(graph, nodes[key], node, "up to", "write", (), colours.get((key, thread.tid), GREY))


def format_of(path: str) -> str:
    kind = os.path.splitext(path)[1][1:].lower()
    if kind not in FORMATS:
        raise GdbdlError(f"cannot tell what kind of picture {path} is to be", "End its name in .dot, .svg or .png.")
    return kind


def picture(graph: Any, path: str) -> bytes:
    """The contents for a file of that name."""
    import graphviz

    kind = format_of(path)
    try:
        return bytes(graph.source.encode() if kind == "dot" else graph.pipe(format=kind, quiet=True))
    except graphviz.ExecutableNotFound:
        raise GdbdlError(
            f"a .{kind} picture needs the `dot` program",
            "Install Graphviz (apt install graphviz), or ask for a .dot file.",
        ) from None
    except graphviz.CalledProcessError as error:
        raise GdbdlError(f"`dot` failed with status {error.returncode}", "Ask for a .dot file instead.") from None
