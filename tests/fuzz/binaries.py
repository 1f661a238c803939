"""Damaged programs for `gdbdl scan`, which must refuse each or scan it, and raise nothing else.

python -m tests.fuzz.binaries FIRST COUNT
"""

import functools
import random
import struct
import sys
import tempfile
from pathlib import Path

from gdbdl import elf
from gdbdl.elf.file import ElfFile
from gdbdl.errors import GdbdlError
from gdbdl.scan.pipeline import scan
from tests.fuzz.damage import EXTREMES
from tests.harness import SAMPLES, build

SPECIMENS = (("scan/leaks.c", "O2"), ("scan/objects.cc", "O2"), ("table3/bug13_mysql_falcon.c", "stripped"))
P_MEMSZ = 40  # in an Elf64_Phdr


@functools.cache
def specimen(number):
    """Its bytes, and the runs of them that a scan reads."""
    path = build(SAMPLES / SPECIMENS[number][0], SPECIMENS[number][1])
    file = ElfFile.open(str(path))
    header = file.header
    runs = [(0, 64), (header.phoff, 56 * header.phnum), (header.shoff, 64 * header.shnum)]
    runs += [(each.offset, each.size) for name, each in file.sections.items() if each.size and "debug" not in name]
    return path.read_bytes(), runs


def with_first_load_size(data, size):
    header = elf.parse_header(data)
    places = (header.phoff + 56 * index for index in range(header.phnum))
    at = next(place for place in places if struct.unpack_from("<I", data, place)[0] == elf.PT_LOAD) + P_MEMSZ
    return data[:at] + struct.pack("<Q", size) + data[at + 8 :]


def damaged(seed):
    chance = random.Random(seed)
    original, runs = specimen(seed % len(SPECIMENS))
    data = bytearray(original)
    for _ in range(chance.choice((1, 2, 4, 16))):
        start, size = chance.choice(runs)
        width = chance.choice((1, 2, 4, 8))
        at = min(start + chance.randrange(size) // width * width, len(data) - width)
        value = chance.choice(EXTREMES) if chance.random() < 0.6 else chance.getrandbits(64) >> chance.randrange(64)
        data[at : at + width] = value.to_bytes(8, "little")[:width]
    return data


def fuzz_binary(seed, folder):
    """None if it was refused."""
    path = Path(folder, "damaged")
    path.write_bytes(damaged(seed))
    try:
        return scan([str(path)], None)
    except GdbdlError:
        return None


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    faults = 0
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(first, first + count):
            try:
                fuzz_binary(number, scratch)
            except Exception as error:
                faults += 1
                print(f"seed {number}: {error!r}", flush=True)
    print(f"{faults} faults in {count} damaged programs")
    sys.exit(bool(faults))
