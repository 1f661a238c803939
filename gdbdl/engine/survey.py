"""With no finding, the user still has a hung process. Find out where all its threads are, and whether they move."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import takewhile

from gdbdl.engine.examine import Examination
from gdbdl.model import Motion, Report, Stack, Thread
from gdbdl.records import NamedTuple
from gdbdl.target.program import Program
from gdbdl.target.snapshot import Registers
from gdbdl.unwind.unwinder import Frame

_DISTINCT_STACKS = 300  # beyond these, threads are told apart only by their system calls
_NAMED = 64  # threads of a crowd, enough to see what they are called
_SAMPLED = 8  # running threads
_RED_ZONE, _FRAME_COMPARED = 128, 4096


class _Sample(NamedTuple):
    frames: Sequence[Frame]
    stack: Stack
    state: object  # its registers, and the innermost part of its stack


def survey(report: Report, examinations: Iterable[Examination]) -> Report:
    """The report with a stack for each kind of thread. It changes no verdict, and a report with findings not at all."""
    if report.findings:
        return report
    threads = dict(report.threads)
    for examination in examinations:
        own = [thread for thread in threads.values() if thread.pid == examination.program.snapshot.pid]
        threads.update((thread.tid, thread) for thread in _unwound(examination, own))
        running = [threads[thread.tid] for thread in own if thread.state == "running" and not thread.waits]
        if running and examination.program.snapshot.live:
            holders_first = sorted(running, key=lambda thread: not thread.holds)
            for thread in _sampled(examination, holders_first[:_SAMPLED]):
                stack = _on_python(examination.program, thread.stack, threads[thread.tid].stack)
                threads[thread.tid] = thread._replace(stack=stack)
    return report._replace(threads=threads)


def _on_python(program: Program, sampled: Stack, before: Stack) -> Stack:
    """Samples are of the native stack. From the interpreter outwards, the Python frames say more."""
    first = next((index for index, site in enumerate(before) if site.language == "python"), None)
    if first is None or sampled == before:
        return sampled
    inner = takewhile(lambda site: not ((module := program.module_at(site.pc)) and module.is_interpreter), sampled)
    return (*inner, *before[first:])


def _unwound(examination: Examination, threads: Sequence[Thread]) -> Iterable[Thread]:
    """Those that had no stack, with one. Threads that are alike share it, and are unwound once."""
    snapshot, stacks = examination.program.snapshot, examination.stacks
    groups: dict[int, list[Thread]] = {}
    for thread in (thread for thread in threads if not thread.stack and thread.tid in snapshot.tasks):
        if len(groups) >= _DISTINCT_STACKS:
            break
        groups.setdefault(stacks.representative(thread.tid), []).append(thread)
    names = snapshot.names(thread.tid for members in groups.values() for thread in members[:_NAMED] if not thread.name)
    for representative, members in groups.items():
        stack = stacks.stack(representative)
        yield from (thread._replace(stack=stack, name=thread.name or names.get(thread.tid)) for thread in members)


def _sampled(examination: Examination, threads: Sequence[Thread]) -> Iterable[Thread]:
    from gdbdl.target.live import LiveSnapshot
    from gdbdl.target.sampling import sample

    program, stacks = examination.program, examination.stacks
    assert isinstance(program.snapshot, LiveSnapshot)
    samples: dict[int, list[_Sample]] = {thread.tid: [] for thread in threads}

    def look(tid: int, registers: Registers) -> None:
        frames = stacks.trace_again(tid, registers).frames
        start = registers[program.arch.sp] - _RED_ZONE
        end = max((frame.cfa or 0 for frame in frames), default=0)
        data = program.snapshot.memory.read_some(start, min(max(end - start, _RED_ZONE), _FRAME_COMPARED))
        samples[tid].append(_Sample(frames, stacks.stack(tid), ({**registers, "eflags": 0}, data)))

    reasons = sample(program.snapshot, samples, look)
    for thread in threads:
        taken = samples[thread.tid]
        if thread.tid in reasons:
            yield thread._replace(stack=taken[-1].stack if taken else thread.stack, motion=Motion(reasons[thread.tid]))
        elif len(taken) > 1:
            yield thread._replace(stack=_shared_part(program, taken), motion=_motion(program, taken))
        elif taken:
            yield thread._replace(stack=taken[0].stack)


def _calls(program: Program, sample: _Sample) -> list[tuple[int, int | None]]:
    """Each call of a function that is under way, outermost first: the function, and where its frame is."""
    functions = (program.function_at(frame.inside) for frame in sample.frames)
    return [(function.start if function else 0, frame.cfa) for function, frame in zip(functions, sample.frames)][::-1]


def _shared_depth(program: Program, samples: Sequence[_Sample]) -> int:
    levels = list(zip(*(_calls(program, sample) for sample in samples)))
    return next((depth for depth, calls in enumerate(levels) if len(set(calls)) > 1), len(levels))


def _shared_part(program: Program, samples: Sequence[_Sample]) -> Stack:
    """The functions that it was inside every time. The innermost has the loop, and is where it was seen most."""
    depth = _shared_depth(program, samples)
    parts = [sample.stack[-depth:] for sample in samples]
    return max(parts, key=parts.count) if any(site.own for site in parts[0]) else samples[-1].stack


def _motion(program: Program, samples: Sequence[_Sample]) -> Motion:
    """Two samples at one instruction, with nothing different, show a loop that only another thread could end."""
    by_place: dict[tuple[int, ...], list[object]] = {}
    for sample in samples:
        by_place.setdefault(tuple(frame.pc for frame in sample.frames), []).append(sample.state)
    repeats = [states for states in by_place.values() if len(states) > 1]
    if repeats and all(state == states[0] for states in repeats for state in states):
        return Motion("still", len(samples))
    innermost = {len(s.stack) - next((i for i, site in enumerate(s.stack) if site.own), 0) for s in samples}
    is_local = max(innermost) <= _shared_depth(program, samples)
    return Motion("loops" if is_local else "moves", len(samples))
