"""Run samples on a real aarch64 kernel under qemu-system, and bring back their cores.

`python -m tests.matrix.aarch64` remakes tests/fixtures/aarch64.tar.xz. qemu-user will not do: its cores have no
file list, no build ids and no thread pointer, and leave pc on the other side of the system call.
"""

import base64
import io
import lzma
import os
import re
import shutil
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path

from tests.harness import ROOT, SAMPLES, Hang, needs, run
from tests.matrix import debian

FIXTURE = ROOT / "tests/fixtures/aarch64.tar.xz"
FIXTURE_CASES = [
    ("table3/bug01_two_mutex_pairs.c", "O2"),
    ("table3/bug04_two_rwlock_pairs.c", "O0"),
    ("table3/bug04_two_rwlock_pairs.c", "O2"),
    ("table3/bug04_two_rwlock_pairs.c", "stripped"),
    ("hangs/readers/read_lock_leaked_on_error_path.c", "O2"),
    ("hangs/readers/recursive_read_behind_writer.c", "pac"),
    ("hangs/readers/sibling_rwlock_false_cycle.c", "O2"),
    ("hangs/other/signal_handler_relocks_mutex.c", "O2"),
]
FLAGS = {
    "O0": "-g -O0",
    "O2": "-g -O2",
    "pac": "-g -Os -mbranch-protection=standard -fstack-protector-strong -fno-plt",  # signed return addresses
    "static": "-g -O2 -static",
    "stripped": "-O2 -s",
}
LIBRARIES = ["ld-linux-aarch64.so.1", "libc.so.6"]
CXX_LIBRARIES = ["libgcc_s.so.1", "libm.so.6", "libstdc++.so.6"]
INIT = Path(__file__).with_name("aarch64-init.sh")


def toolchain():
    # Unpacked, not installed: Debian's cross compiler conflicts with gcc-multilib.
    return debian.root("bookworm", ["gcc-aarch64-linux-gnu", "g++-aarch64-linux-gnu"], dependencies=True)


def name_of(sample, setting):
    return f"{Path(sample).stem}-{setting}"


def install(cases, guest):
    """Put each case's program in the guest's /cases/NAME, its source in /samples, and the libraries in /lib."""
    tools = toolchain()
    environment = {**os.environ, "LD_LIBRARY_PATH": str(tools / "host-libraries")}
    (tools / "host-libraries").mkdir(exist_ok=True)
    for library in (tools / "usr/lib/x86_64-linux-gnu").glob("lib*"):
        if re.match(r"lib(bfd|opcodes|ctf|sframe|isl|mpc|mpfr|gmp|jansson)", library.name):
            with suppress(FileExistsError):  # never rewritten: another row's compiler may have it mapped
                (tools / "host-libraries" / library.name).symlink_to(library)
    for folder in ("lib", "samples"):
        (guest / folder).mkdir(parents=True, exist_ok=True)
    shutil.copy(SAMPLES / "stage.h", guest / "samples")
    for sample, setting in cases:
        source, folder = guest / "samples" / sample, guest / "cases" / name_of(sample, setting)
        source.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(SAMPLES / sample, source)
        folder.mkdir(parents=True)
        compiler = tools / "usr/bin" / f"aarch64-linux-gnu-{'gcc' if source.suffix == '.c' else 'g++'}"
        places = [f"--sysroot={tools}", f"-ffile-prefix-map={guest}=", f"-ffile-prefix-map={tools}="]
        command = [compiler, *places, *FLAGS[setting].split(), "-w", "-pthread", source, "-o", folder / "program"]
        done = run(command, cwd=guest / "samples", env=environment)
        assert done.returncode == 0, done.stderr
    is_c = all(sample.endswith(".c") and "pthread_cancel" not in (SAMPLES / sample).read_text() for sample, _ in cases)
    for library in LIBRARIES if is_c else LIBRARIES + CXX_LIBRARIES:
        if not (guest / "lib" / library).exists():
            shutil.copy(tools / "usr/aarch64-linux-gnu/lib" / library, guest / "lib")


def boot(guest, timeout=1800):
    """Run aarch64-init.sh with this folder as the root, and add to it the files that the run leaves in /cases."""
    machine = debian.root("bookworm", ["linux-image-cloud-arm64", "busybox-static"], "arm64", dependencies=True)
    qemu, cpio = needs("qemu-system-aarch64", "qemu-system-arm"), needs("cpio", "cpio")
    shutil.copy(machine / "bin/busybox", guest / "busybox")
    shutil.copy(INIT, guest / "init")
    with tempfile.NamedTemporaryFile() as initrd:
        names = "".join(f"{path.relative_to(guest)}\n" for path in sorted(guest.rglob("*")))
        run([cpio, "--create", "--format=newc", "--owner=0:0", "-O", initrd.name], input=names, cwd=guest, check=True)
        hardware = ["-M", "virt", "-cpu", "max,pauth-impdef=on,sve=off", "-m", "2048", "-nic", "none", "-nographic"]
        software = ["-kernel", *machine.glob("boot/vmlinuz-*"), "-initrd", initrd.name, "-append", "quiet panic=-1"]
        console = run([qemu, *hardware, *software, "-no-reboot"], timeout=timeout).stdout
    results = re.search(r"^BEGIN$(.*)^END$", console, re.DOTALL | re.MULTILINE)
    assert results, console[-3000:]
    extract(base64.b64decode(results[1]), guest)
    for ours in ("busybox", "init"):
        (guest / ours).unlink()


def extract(archive, folder):
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(tar.extractfile(member).read())
            os.utime(folder / member.name, (member.mtime, member.mtime))


def hang_of(guest, sample, setting):
    """What the harness needs to judge a report on this case. Its process is long gone."""
    folder = guest / "cases" / name_of(sample, setting)
    threads = (line.partition(" ") for line in (folder / "threads").read_text().splitlines())
    tids = {name: int(tid) for tid, _, name in threads}
    has_lines = "-g" in FLAGS[setting].split()
    return Hang(None, (min(tids.values()),), tids, folder, folder / "program", guest / "samples" / sample, has_lines)


def main():
    archive = io.BytesIO()
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=archive, mode="w") as tar:
        guest = Path(folder)
        install(FIXTURE_CASES, guest)
        boot(guest)
        for path in sorted(filter(Path.is_file, guest.rglob("*"))):
            member = tarfile.TarInfo(str(path.relative_to(guest)))  # with no owner and no date
            member.size = path.stat().st_size
            tar.addfile(member, io.BytesIO(path.read_bytes()))
    FIXTURE.write_bytes(lzma.compress(archive.getvalue(), preset=9 | lzma.PRESET_EXTREME))


if __name__ == "__main__":
    main()
