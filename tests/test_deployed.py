"""Programs as distributions and wheels ship them: stripped, patched, compressed, or on a libc with another name."""

import shutil
from pathlib import Path

import pytest

from gdbdl.elf.file import ElfFile
from tests.harness import SAMPLES, assert_matches, build, diagnose, hanging, kernel_core, needs, report_of, run
from tests.test_elsewhere import AWKWARD, assert_no_lines, build_id, installed, noted

MIXED = SAMPLES / "waits/musl_locks.c"  # its read holder is found only through a whole stack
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
