"""DWARF expressions and call frame instructions. The values are worked from DWARF 5, sections 2.5.1 and 6.4.2."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gdbdl.elf import cfi
from gdbdl.elf.expression import Context, evaluate

MEMORY = dict(enumerate(bytes.fromhex("1122334455667788"), 0x10))


def load(address, size):
    places = range(address, address + size)
    return int.from_bytes(bytes(map(MEMORY.get, places)), "little") if set(places) <= MEMORY.keys() else None


FRAME = Context({7: 0x7000, 16: 0x4000, 40: 5}.get, load, word=8, bias=0x100)
MINUS = 1 << 64

OPERATIONS = {
    "addr": ("03 0010000000000000", 0x1100),
    "deref": ("40 06", 0x8877665544332211),
    "const1u": ("08 ff", 255),
    "const1s": ("09 ff", MINUS - 1),
    "const2u": ("0a feff", 0xFFFE),
    "const2s": ("0b feff", MINUS - 2),
    "const4u": ("0c fdffffff", 0xFFFFFFFD),
    "const4s": ("0d fdffffff", MINUS - 3),
    "const8u": ("0e 0100000000000080", 1 << 63 | 1),
    "const8s": ("0f fcffffffffffffff", MINUS - 4),
    "constu": ("10 b964", 12857),
    "consts": ("11 ff7e", MINUS - 129),
    "dup": ("33 12 1e", 9),
    "drop": ("31 32 13", 1),
    "over": ("31 32 14", 1),
    "pick": ("31 32 33 15 02", 1),
    "swap": ("31 35 16 1c", 4),
    "rot: top": ("31 32 33 17", 2),
    "rot: second": ("31 32 33 17 13", 1),
    "rot: third": ("31 32 33 17 13 13", 3),
    "xderef": ("37 30 40 18 13", 7),
    "abs": ("09 fb 19", 5),
    "and": ("36 33 1a", 2),
    "div rounds towards zero": ("09 f9 32 1b", MINUS - 3),
    "minus": ("32 35 1c", MINUS - 3),
    "mod": ("37 34 1d", 3),
    "neg": ("35 1f", MINUS - 5),
    "not": ("30 20", MINUS - 1),
    "or": ("36 33 21", 7),
    "plus wraps": ("09 ff 33 22", 2),
    "plus_uconst": ("31 23 8001", 129),
    "shl": ("31 34 24", 16),
    "shl by too much": ("31 09 ff 24", 0),
    "shr": ("09 f0 08 3c 25", 15),
    "shra": ("09 f0 32 26", MINUS - 4),
    "xor": ("36 33 27", 5),
    "bra taken": ("37 31 28 0100 38", 7),
    "bra not taken": ("37 30 28 0100 38", 8),
    "bra back": ("30 33 16 23 05 16 31 1c 12 28 f6ff 13", 15),
    "eq": ("33 33 29", 1),
    "ge is signed": ("09 ff 30 2a", 0),
    "gt": ("34 33 2b", 1),
    "le": ("33 33 2c", 1),
    "lt is signed": ("09 ff 30 2d", 1),
    "ne": ("33 33 2e", 0),
    "skip": ("37 2f 0100 38", 7),
    "reg": ("57", 0x7000),
    "regx": ("90 28", 5),
    "breg": ("77 78", 0x6FF8),
    "bregx": ("92 28 7f", 4),
    "deref_size": ("41 94 02", 0x3322),
    "xderef_size": ("30 41 95 01", 0x22),
    "nop": ("31 96", 1),
    "stack_value": ("31 9f", 1),
    "GNU_encoded_addr": ("f1 03 00100000", 0x1100),
    "a lock stub of glibc 2.17": ("80 06 0d 36b8ffff 1c 0d c5b6ffff 22", 0x4000 + 6 + 18378 - 18747),
}
FAILURES = {
    "an empty stack": "22",
    "an unknown register": "73 00",
    "missing memory": "30 06",
    "division by zero": "31 30 1b",
    "a loop": "2f fdff",
    "a jump outside": "31 2f 0900",
    "an operand cut short": "0c 01",
    "an operation that is not allowed here": "31 9c",
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation(name):
    code, value = OPERATIONS[name]
    assert evaluate(bytes.fromhex(code), [], FRAME) == value


@pytest.mark.parametrize("name", FAILURES)
def test_what_cannot_be_evaluated_is_unknown(name):
    assert evaluate(bytes.fromhex(FAILURES[name]), [], FRAME) is None


def test_values_are_as_wide_as_an_address():
    assert evaluate(bytes.fromhex("09 f0 32 25"), [], FRAME._replace(word=4)) == 0x3FFFFFFC


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.binary(max_size=12))
def test_any_bytes_give_a_word_or_nothing(code):
    assert 0 <= (evaluate(code, [1, 0x10, MINUS - 1], FRAME) or 0) < MINUS


def entry(link, body, long):
    if long:
        return struct.pack("<IQQ", 0xFFFFFFFF, len(body) + 8, link % MINUS) + body
    return struct.pack("<II", len(body) + 4, link % (1 << 32)) + body


@pytest.mark.parametrize("long", [False, True], ids=["32-bit", "64-bit"])
def test_a_debug_frame_with_the_rarer_instructions(long):
    cie = entry(-1, bytes.fromhex("01 00 01 78 10  0c 07 08  90 01"), long)
    set_loc, def_cfa_offset, negative_offset = b"\x01" + struct.pack("<Q", 0x1010), b"\x0e\x20", b"\x2f\x03\x02"
    fde = entry(0, struct.pack("<QQ", 0x1000, 0x40) + set_loc + def_cfa_offset + negative_offset, long)
    table = cfi.FrameTable(lambda address, size: b"", word=8)
    table.add_debug_frame(lambda: cie + fde, bias=0x5000)
    function = table.find(0x6020)
    assert (function.start, function.end) == (0x6000, 0x6040)
    assert cfi.row_at(function, 0x600F) == cfi.Row((7, 8), {16: ("at", -8)})
    assert cfi.row_at(function, 0x6010) == cfi.Row((7, 32), {16: ("at", -8), 3: ("at", 16)})
