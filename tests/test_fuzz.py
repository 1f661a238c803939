"""A few seeds of each fuzzer. `make fuzz` runs many."""

from collections import Counter

import pytest

from tests.fuzz import damage, decoders, specimens


def test_lock_decoders():
    decoded = Counter(map(decoders.fuzz_locks, range(4000)))
    assert {"mutex", "rwlock", "condvar", "libc", "semaphore", "barrier", "futex"} <= set(decoded)


def test_ledger_reader():
    real = decoders.real_ledger()
    holds = {decoders.fuzz_ledger(real, seed) for seed in range(3000)}
    assert None in holds
    assert len(holds) > 3


@pytest.fixture(scope="module")
def collected(tmp_path_factory):
    return specimens.collect(tmp_path_factory.mktemp("specimens"), specimens.QUICK_RECIPES)


@pytest.mark.parametrize(
    ("way", "seeds"),
    [(damage.without_gdb, range(56)), (damage.through_the_command, range(100, 107))],
    ids=["without-gdb", "command"],
)
def test_damaged_cores(way, seeds, collected, tmp_path):
    results = {seed: damage.run(collected, seed, tmp_path, way) for seed in seeds}
    faults = [
        f"{seed}, {core.name}, {how}: {found.fault}" for seed, (core, how, found) in results.items() if found.fault
    ]
    assert not faults
    assert {found.verdict == core.verdict for core, _, found in results.values()} == {True, False}


def test_the_checks_can_fail(collected, tmp_path):
    intact = damage.Variant(collected[0].data, "nothing")
    assert damage.trial(collected[0], intact, tmp_path, damage.without_gdb) == ("deadlock", "")
    assert "new cycles" in damage.trial(collected[0]._replace(cycles=set()), intact, tmp_path, damage.without_gdb).fault
    assert "MemoryError" in damage.trial(collected[0], intact, tmp_path, lambda *_: bytes(damage.MEMORY)).fault
