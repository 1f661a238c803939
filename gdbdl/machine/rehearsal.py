"""Look forward: run a copy of a thread as if its wait had just ended, and see what it releases.

An unlock with no lock before it names a lock that the thread holds, by its real address.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress

from gdbdl.machine.emulator import Emulator, Event
from gdbdl.machine.foresight import WAKE, LibraryCall, Rehearsal, Release
from gdbdl.machine.libc_models import PAUSES
from gdbdl.machine.sandbox import Fault
from gdbdl.primitives.record import WORD

THREAD_BLOCKS = 10_000
_FRAME_BLOCKS = 2500  # then the frame is taken to be looping
_CLAIM_BLOCKS = 64  # within these, the waiter for a lock claims the word
_CLAIM_FRAMES = 4
_MAX_REPEATED_SLEEPS = 12  # at one call; a loop that waits for another thread never ends here
_MAX_FUTEX_SLEEPS = 3  # on one word, which is freed each time
_MAX_RETAKES = 3  # of a lock that it held at the start; by then it is going round its main loop
_MAX_CALLS = 256
# What other threads and processes may be waiting for it to do, with the argument whose bytes say more.
_NOTED: dict[str, int | None] = {
    **dict.fromkeys(("read", "readv", "recv", "recvfrom", "recvmsg", "fread", "fgets", "getline", "getdelim")),
    **dict.fromkeys(("write", "writev", "send", "sendto", "sendmsg", "close", "fclose", "pclose", "shutdown")),
    **dict.fromkeys(("poll", "ppoll", "select", "epoll_wait", "flock", "fcntl", "fcntl64", "lockf", "lockf64")),
    **dict.fromkeys(("wait", "waitpid", "waitid", "exit", "_exit", "kill")),
    **dict.fromkeys(("splice", "fgetc", "getc", "fscanf", "dprintf", "fflush", "fwrite", "fprintf", "fputs")),
    **{"open": 0, "open64": 0, "fopen": 0, "fopen64": 0, "semop": 1},
}
_SEMBUF = 6  # bytes


def library_call(emulator: Emulator, event: Event, sure: bool) -> LibraryCall | None:
    """The call, if it is one that others may be waiting for."""
    name = event.name.removeprefix("__").removesuffix("_chk").removesuffix("_2")
    if name not in _NOTED or not event.arguments:
        return None
    data, pointer = b"", _NOTED[name]
    with suppress(Fault):
        if pointer is not None:
            address = event.arguments[pointer]
            data = emulator.sandbox.read(address, _SEMBUF) if name == "semop" else emulator.libc.string(address)
    return LibraryCall(name, tuple(event.arguments), sure, data)


class Run:
    """Follows the one path that a thread would take, and keeps its accounts.

    A frame that loops or faults is cut short, and its caller goes on. What comes after that is not `sure`.
    """

    def __init__(self, emulator: Emulator) -> None:
        self.emulator = emulator
        self.sure = True
        self._start = emulator.sandbox.blocks
        self._awaited: int | None = None
        self._taken: Counter[int] = Counter()
        self._unplaced: Counter[str] = Counter()  # locks that were taken at an unknown address, by primitive
        self._retaken: Counter[int] = Counter()
        self._sleeps: Counter[int] = Counter()
        self._waited: defaultdict[int, set[int]] = defaultdict(set)  # for each event, the calls that slept on it
        self._releases: list[Release] = []
        self._calls: dict[LibraryCall, None] = {}
        self._takes_awaited = self._gives_back = self._faulted = False

    def wake(self, awaited: int | None, trial: bool = False) -> None:
        """Go to the innermost frame of the user's, and grant it the lock that it sleeps on."""
        emulator, first = self.emulator, self.emulator.ours[0]
        emulator.resume(first)
        effect = emulator.callee_effect(first)
        self._awaited = awaited
        if awaited is None:
            # Caught inside a call that takes or releases, there is no telling how far it had got.
            self.sure = not (effect and effect.action in ("acquire", "release") and not effect.indirect)
            self.sure = self.sure or bool(effect and emulator.code.catalogue.traits[effect.type].initialises)
        elif self._takes_it_itself(awaited, first, trial):
            with suppress(Fault):
                self._taken[awaited] += emulator.words.of(awaited).free(awaited, trial)
        else:
            self._taken[awaited] += 1

    def _takes_it_itself(self, awaited: int, first: int, trial: bool) -> bool:
        """Whether the thread goes on inside the lock's own code, or in a loop that retries it."""
        emulator, watch = self.emulator, self.emulator.words.watch(awaited)
        if not first or (watch and (watch.free or (trial and watch.trial))):
            return True
        effect = emulator.callee_effect(first)
        if emulator.own_frames or (effect and effect.action == "acquire"):
            return False
        names = emulator.code.program.libc_names(emulator.frames[first - 1].inside)
        sleeps_in_lock = watch is not None and effect is not None and effect.action == "sleep"
        return sleeps_in_lock or "syscall" in names or not names.isdisjoint(PAUSES)

    def has_waited_for(self, event: int) -> None:
        self._waited[event].add(0)

    def events(self, blocks: int = THREAD_BLOCKS) -> Iterator[Event]:
        """From where the emulator stands, to the end of the thread or of the blocks."""
        emulator, limit = self.emulator, self.emulator.sandbox.blocks + blocks
        has_exited = False
        while True:
            for event in emulator.events(min(blocks, _FRAME_BLOCKS), each_frame=True):
                if emulator.sandbox.blocks > limit or not self.account(event):
                    emulator.end = "out of blocks"
                    break
                yield event
            if emulator.end == "finished":
                return
            # The entry point traps if it is returned to, which it is only after a frame has been cut short.
            is_past_end = has_exited or (not self.sure and emulator.frame == len(emulator.frames) - 1)
            self._faulted |= emulator.end == "fault" and not is_past_end
            self.sure = self.sure and emulator.end == "signal"
            has_exited = has_exited or emulator.end == "exit"
            caller = next((index for index in emulator.ours if index > emulator.frame), None)
            if caller is None or emulator.sandbox.blocks > limit:
                return
            emulator.resume(caller)

    def account(self, event: Event) -> bool:
        """False if it shows that the frame is going round in circles."""
        if len(self._calls) < _MAX_CALLS and (call := library_call(self.emulator, event, self.sure)):
            self._calls[call] = None
        if event.is_unplaced:
            return self._lose_track(event)
        if event.action == "acquire":
            return self._acquire(event)
        if event.action in ("sleep", "pause"):
            return self._sleep(event)
        if event.action == "release":
            self._release(event)
        elif event.action == "signal":
            waited = self._waited[event.address]
            self._releases.append(Release(event.address, event.type, self.sure, after_wait=bool(waited)))
            waited.discard(min(waited, default=0))
        return True

    def _lose_track(self, event: Event) -> bool:
        """The lock is in a register that is not known, so it may be any that the thread releases later."""
        self._faulted, self.sure = True, False
        self._unplaced[event.type] += {"acquire": 1, "release": -bool(self._unplaced[event.type])}.get(event.action, 0)
        return event.action != "sleep" or self._sleep(event)

    def _acquire(self, event: Event) -> bool:
        address = event.address
        self._taken[address] += 1
        if event.type == WORD:
            self._takes_awaited |= (
                address == self._awaited and self.emulator.sandbox.blocks - self._start < _CLAIM_BLOCKS
            )
            return True
        self._retaken[address] += any(release.address == address for release in self._releases)
        return self._retaken[address] <= _MAX_RETAKES

    def _release(self, event: Event) -> None:
        address = event.address
        if not self._taken[address] and self._unplaced[event.type]:
            self._unplaced[event.type] -= 1
            return
        if not self._taken[address]:
            self._releases.append(Release(address, event.type, self.sure))
            return
        self._taken[address] -= 1
        self._gives_back |= address == self._awaited
        if not self._taken[
            address
        ]:  # another thread's hold on it has not ended, and nor has an outer one of this one's
            self.emulator.words.of(address).restore(address)

    def _sleep(self, event: Event) -> bool:
        if event.action == "sleep":
            self._waited[event.address].add(event.site)
        if event.type != WAKE:
            self._sleeps[event.site] += 1
            return self._sleeps[event.site] <= _MAX_REPEATED_SLEEPS
        if event.address == self._awaited and self.emulator.frame < _CLAIM_FRAMES:
            self._takes_awaited = False
        self._sleeps[event.address] += 1
        with suppress(Fault):
            self.emulator.words.of(event.address).free(event.address)  # as its holder would
        return self._sleeps[event.address] <= _MAX_FUTEX_SLEEPS

    def result(self) -> Rehearsal:
        finished = self.sure and self.emulator.end == "finished"
        return Rehearsal(
            tuple(self._releases),
            finished=finished,
            takes_awaited=self._takes_awaited,
            gives_back=self._gives_back,
            calls=tuple(self._calls),
            faulted=self._faulted,
        )


def rehearse(emulator: Emulator, awaited: int | None, event: int | None = None, brief: bool = False) -> Rehearsal:
    """`awaited` is the lock that the thread will have when it wakes, and `event` what it sleeps on, if that is no lock.

    A `brief` one shows only `takes_awaited`.
    """
    if not emulator.ours:
        return Rehearsal()
    run = Run(emulator)
    run.wake(awaited, trial=brief)
    if event is not None:
        run.has_waited_for(event)
    for _ in run.events(2 * _CLAIM_BLOCKS if brief else THREAD_BLOCKS):
        pass
    return run.result()
