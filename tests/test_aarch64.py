"""Cores from a real aarch64 kernel: the same verdicts, read holders and lines as on x86-64."""

import dataclasses
import struct

import pytest

from tests import cores
from tests.harness import assert_matches, report_of
from tests.matrix import aarch64


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("aarch64")
    aarch64.extract(aarch64.FIXTURE.read_bytes(), folder)
    return folder


@pytest.mark.parametrize("case", aarch64.FIXTURE_CASES, ids=lambda case: aarch64.name_of(*case))
def test_kernel_core(case, guest):
    hang = aarch64.hang_of(guest, *case)
    assert_matches(hang, report_of(hang.folder / "core", "--sysroot", guest))


def test_owners_are_found_with_no_files(guest):
    hang = aarch64.hang_of(guest, *aarch64.FIXTURE_CASES[0])
    assert_matches(hang, report_of(hang.folder / "core"), ["verdict"])


def test_a_core_with_the_hosts_tids(guest, tmp_path):
    """As gcore writes from outside a container: the notes have other TIDs than the locks."""
    hang = aarch64.hang_of(guest, *aarch64.FIXTURE_CASES[0])
    core = bytearray((hang.folder / "core").read_bytes())
    for note in cores.notes(core):
        if at := {cores.NT_PRSTATUS: note.body + 32, cores.NT_PRPSINFO: note.body + 24}.get(note.kind):
            struct.pack_into("<I", core, at, struct.unpack_from("<I", core, at)[0] + 7000)
    (tmp_path / "core").write_bytes(core)
    outside = dataclasses.replace(hang, tids={name: tid + 7000 for name, tid in hang.tids.items()})
    assert_matches(outside, report_of(tmp_path / "core", "--sysroot", guest))
