"""Programs as distributions and wheels ship them: stripped, patched, compressed, or on a libc with another name."""

import shutil
from pathlib import Path

import pytest

from gdbdl.elf.file import ElfFile
from tests import cores
from tests.harness import (
    ROOT,
    SAMPLES,
    assert_matches,
    build,
    diagnose,
    gdbdl,
    hanging,
    kernel_core,
    needs,
    report_of,
    run,
    started,
)
from tests.test_elsewhere import AWKWARD, assert_no_lines, build_id, installed, noted
from tests.verdicts import live_and_dumped, of_core, of_process

MIXED = SAMPLES / "waits/musl_locks.c"  # its read holder is found only through a whole stack
GUARDED = ROOT / "tests/programs/guarded_stacks.c"
NO_EH_FRAME = ["-fno-asynchronous-unwind-tables", "-fno-unwind-tables"]


def objcopy(*arguments):
    run([needs("objcopy", "binutils"), *arguments], check=True)


def functions(report):
    waits = (thread["waits"] for thread in report["threads"] if thread["state"] == "deadlocked")
    return {wait["at"]["function"] for wait in waits}


@pytest.mark.parametrize("compression", ["zlib", "zlib-gnu", "zstd"])
def test_a_compressed_debug_frame(compression, tmp_path):
    program = build(MIXED, "O2", NO_EH_FRAME)
    objcopy(f"--compress-debug-sections={compression}", program, tmp_path / "packed")
    plain, packed = ElfFile.open(str(program)), ElfFile.open(str(tmp_path / "packed"))
    stored = packed.sections.get(".debug_frame") or packed.sections[".zdebug_frame"]
    assert stored.size < plain.sections[".debug_frame"].size
    assert packed.section_data(".debug_frame") == plain.section_data(".debug_frame")


def test_stacks_are_unwound_through_a_compressed_debug_frame():
    with hanging(AWKWARD, flags=[*NO_EH_FRAME, "-gz", "-m32"]) as hang:  # on i386, no other means is tried
        report = diagnose(hang, "core")
    assert functions(report) == {"post", "audit"}
    assert not noted(report, "unwound")


def test_mini_debug_info_gives_names(tmp_path):
    names, bare = tmp_path / "names", tmp_path / "bare"
    objcopy("--only-keep-debug", build(AWKWARD), names)
    objcopy("--strip-debug", names)
    run([needs("xz", "xz-utils"), names], check=True)
    objcopy("--strip-all", f"--add-section=.gnu_debugdata={names}.xz", build(AWKWARD), bare)
    with installed(tmp_path / "bin", program=bare) as hang:
        assert functions(diagnose(hang, "attach")) == {"post", "audit"}


def test_a_build_id_in_a_late_segment(tmp_path):
    """auditwheel's patchelf leaves it there, in pages that a core leaves out."""
    (tmp_path / "late.ld").write_text(
        "SECTIONS { .note.gnu.build-id 0x200000 : { *(.note.gnu.build-id) } } INSERT AFTER .comment;"
    )
    late, other = (
        build(AWKWARD, level, [f"-Wl,-T,{tmp_path}/late.ld"], cache=tmp_path / "builds") for level in ("O2", "O1")
    )
    assert late.read_bytes().find(bytes.fromhex(build_id(late))) > 4096
    with installed(tmp_path, program=late) as hang:
        assert_matches(hang, diagnose(hang, "attach"))
        core = kernel_core(hang)
        assert_matches(hang, report_of(core))
        shutil.copy(other, hang.program)
        assert_no_lines(hang, report_of(core))


def test_musl_as_libc_so(tmp_path_factory):
    folder = tmp_path_factory.mktemp("toolchain")  # a path that does not give it away
    needs("musl-gcc", "musl-tools")
    shutil.copy(next(Path("/lib").glob("ld-musl-*")), folder / "libc.so")
    program = build(MIXED, "musl", [f"-Wl,--dynamic-linker={folder}/libc.so"], cache=folder / "builds")
    with installed(folder / "bin", MIXED, program=program) as hang:
        assert "musl" not in Path(f"/proc/{hang.pid}/maps").read_text()
        report = diagnose(hang, "core")
    assert_matches(hang, report)
    assert not noted(report, "unwound")


# Debug info in a file apart


@pytest.mark.parametrize("flags", [[], ["-Wl,--build-id=none"]], ids=["by build id", "by checksum"])
def test_a_debuglink_file_that_lies_in_the_debug_dir(flags, tmp_path):
    folder, bare = tmp_path / "symbols", tmp_path / "bare"
    folder.mkdir()
    objcopy("--only-keep-debug", build(AWKWARD, "O2", flags), folder / "release-7.dbg")
    objcopy("--strip-all", f"--add-gnu-debuglink={folder}/release-7.dbg", build(AWKWARD, "O2", flags), bare)
    with installed(tmp_path / "bin", program=bare) as hang:
        for stop in ([], ["--stop"]):
            assert_matches(hang, report_of("attach", hang.pid, *stop, "--debug-dir", folder))
        objcopy("--only-keep-debug", build(AWKWARD, "O1", flags), folder / "release-7.dbg")
        report = report_of("attach", hang.pid, "--debug-dir", folder)
    assert_no_lines(hang, report)
    assert noted(report, "release-7.dbg", "another build")


# Stacks that end too soon


@pytest.mark.parametrize(("mode", "why"), [("smashed", "overwritten"), ("deep", "more than 1024 frames")])
def test_a_stack_that_cannot_be_unwound_is_noted(mode, why):
    with hanging(AWKWARD, args=[mode]) as hang:
        for report in live_and_dumped(hang):
            (note,) = (note for note in report.notes if "cannot be unwound" in note)
            assert f"thread {hang.tids['odd']} " in note
            assert why in note


# Cores that list no files


def without_file_list(core):
    """As the kernel writes it for a process with tens of thousands of file mappings."""
    data = core.read_bytes()
    kept = b"".join(data[note.offset : note.end] for note in cores.notes(data) if note.kind != cores.NT_FILE)
    core.write_bytes(cores.with_notes(data, kept))
    return core


@pytest.mark.parametrize(("setting", "flags"), [("O2", []), ("O2", ["-no-pie"]), ("static", []), ("musl", [])])
def test_the_loaders_list_stands_in_for_nt_file(setting, flags):
    with hanging(MIXED, setting, flags=flags) as hang:
        report = report_of(without_file_list(kernel_core(hang)))
    assert_matches(hang, report)
    assert report["process"]["program"] == str(hang.program)


def test_with_no_nt_file_a_relative_name_counts_from_where_the_program_started(tmp_path):
    shutil.copy(build(MIXED), tmp_path / "server")
    with started(["sh", "-c", f"cp {tmp_path}/server . && exec ./server"], source=MIXED, has_lines=True) as hang:
        assert_matches(hang, report_of(without_file_list(kernel_core(hang))))


# The stacks of glibc 2.42


def test_a_lock_is_placed_on_the_right_one_of_the_stacks_in_a_mapping():
    with hanging(GUARDED) as hang:
        for report in live_and_dumped(hang):
            assert {lock.region for lock in report.locks.values()} == {
                f"stack of thread {hang.tids[name]}" for name in ("post", "audit")
            }
            assert all(lock.region.endswith(str(lock.owner)) for lock in report.locks.values())


def test_a_core_with_zeros_for_stacks_is_recognised():
    with hanging(GUARDED) as hang:
        lock = min(lock.address for lock in of_process(hang).locks.values())
        data = bytearray(kernel_core(hang).read_bytes())
        (stacks,) = (each for each in cores.segments(data) if 0 <= lock - each.address < each.size)
        data[stacks.offset : stacks.offset + stacks.size] = bytes(stacks.size)
        (hang.folder / "zeros").write_bytes(data)
        report = of_core(hang.folder / "zeros")
    assert report.verdict == "suspected"
    assert any("zeros in place of thread stacks" in gap for gap in report.gaps)


def test_the_full_core_of_a_run_has_its_stacks(tmp_path):
    done = gdbdl("run", "--core-kind", "full", "--core", tmp_path / "whole", "--", build(GUARDED), cwd=tmp_path)
    assert "A core is in" in done.stderr
    report = of_core(tmp_path / "whole")
    assert (report.verdict, report.gaps) == ("deadlock", ())
