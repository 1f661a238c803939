"""The bytecode of every supported version, lifted to one small set of operations, with its stack depths and handlers.

The target's Python is seldom the one that runs gdbdl, so the `dis` module is of no use here.
"""

from __future__ import annotations

import re
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from typing import Literal

from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython.code import Code, Handler
from gdbdl.runtimes.cpython.layout import Opcode

Verb = Literal[
    "local", "global", "constant", "integer", "null", "attribute", "special", "super", "item",  # these push a value
    "store", "store_global", "sequence", "unpack", "iterate", "next", "compare", "arithmetic", "not",
    "copy", "swap", "rotate", "drop", "opaque",
    "call", "call_star", "keywords", "enter", "exit_raising",
    "jump", "if_true", "if_false", "if_none", "if_not_none", "either", "return", "yield", "raise",
]  # fmt: skip
ENDS: frozenset[Verb] = frozenset({"jump", "return", "raise"})  # the next instruction does not follow these
MAX_DEPTH = 4096


class Operation(NamedTuple):
    verb: Verb
    number: int = 0  # a slot, an index or a count. For `drop` and `opaque`, the net effect on the stack.
    name: str = ""


class Instruction(NamedTuple):
    unit: int  # its offset, in code units
    name: str
    operations: tuple[Operation, ...]
    effect: int  # on the depth of the stack
    target: int | None = None  # the unit that it may jump to
    jump_effect: int = 0


class Listing(NamedTuple):
    """One code object's instructions. The lists run in parallel."""

    instructions: list[Instruction]
    units: list[int]
    depths: list[int | None]  # before each. None where it cannot be reached.
    handlers: list[Handler | None]

    def index_of(self, unit: int) -> int:
        """Of the instruction that a code unit belongs to."""
        return max(bisect_right(self.units, unit) - 1, 0)


_LEAVES_TOP = re.compile(  # these compute nothing that stays on the stack
    r"STORE_|DELETE_|POP_|END_|SETUP_|(LIST|SET|MAP|DICT)_(APPEND|ADD|EXTEND|UPDATE|MERGE)|NOP|NOT_TAKEN|RESUME|PRECALL|"
    r"MAKE_CELL|COPY_FREE_VARS|GEN_START|PRINT_EXPR|IMPORT_STAR|TO_BOOL|EXTENDED_ARG|LIST_TO_TUPLE"
)
_PLAIN: Mapping[str, tuple[Operation, ...]] = {
    "PUSH_NULL": (Operation("null"),),
    "BINARY_SUBSCR": (Operation("item"),),
    "GET_ITER": (Operation("iterate"),),
    "FOR_ITER": (Operation("next"),),
    "UNARY_NOT": (Operation("not"),),
    "DUP_TOP": (Operation("copy", 1),),
    "DUP_TOP_TWO": (Operation("copy", 2), Operation("copy", 2)),
    "ROT_TWO": (Operation("rotate", 2),),
    "ROT_THREE": (Operation("rotate", 3),),
    "ROT_FOUR": (Operation("rotate", 4),),
    "SETUP_WITH": (Operation("enter"),),
    "BEFORE_WITH": (Operation("enter"),),
    "WITH_EXCEPT_START": (Operation("exit_raising"),),
    "RETURN_VALUE": (Operation("return"),),
    "YIELD_VALUE": (Operation("yield"),),
    "RAISE_VARARGS": (Operation("raise"),),
    "RERAISE": (Operation("raise", 1),),
    "JUMP_IF_TRUE_OR_POP": (Operation("if_true"),),
    "JUMP_IF_FALSE_OR_POP": (Operation("if_false"),),
}
_WITH_ARGUMENT: Mapping[str, Verb] = {
    **dict.fromkeys(("LOAD_FAST", "LOAD_FAST_CHECK", "LOAD_FAST_BORROW", "LOAD_FAST_AND_CLEAR"), "local"),
    **dict.fromkeys(("BUILD_TUPLE", "BUILD_LIST"), "sequence"),
    "STORE_FAST": "store",
    "LOAD_CONST": "constant",
    "LOAD_SMALL_INT": "integer",
    "UNPACK_SEQUENCE": "unpack",
    "COPY": "copy",
    "SWAP": "swap",
    "ROT_N": "rotate",
    "KW_NAMES": "keywords",
}
_PAIRS: Mapping[str, tuple[Verb, Verb]] = {
    "LOAD_FAST_LOAD_FAST": ("local", "local"),
    "LOAD_FAST_BORROW_LOAD_FAST_BORROW": ("local", "local"),
    "STORE_FAST_LOAD_FAST": ("store", "local"),
    "STORE_FAST_STORE_FAST": ("store", "store"),
}
_TESTS: Mapping[str, Verb] = {"TRUE": "if_true", "FALSE": "if_false", "NONE": "if_none", "NOT_NONE": "if_not_none"}
_CALLS = ("CALL", "CALL_KW", "CALL_FUNCTION", "CALL_FUNCTION_KW", "CALL_METHOD")
_SPECIAL_METHODS = ("__enter__", "__exit__", "__aenter__", "__aexit__")  # LOAD_SPECIAL's argument
_COMPARISONS = ("<", "<=", "==", "!=", ">", ">=")
# What is used to choose one of several locks: by BINARY_OP's argument, or before 3.11 by instruction.
_ARITHMETIC: Mapping[object, str] = {
    **{0: "+", 1: "&", 6: "%", 10: "-"},
    **{"BINARY_ADD": "+", "BINARY_AND": "&", "BINARY_MODULO": "%", "BINARY_SUBTRACT": "-"},
}
_SUBSCRIPT = 26  # NB_SUBSCR, BINARY_OP's argument from 3.14
_LIST_TO_TUPLE = 6  # CALL_INTRINSIC_1's argument
_BLOCK_PUSHES = 6  # before 3.11, a handler gets two exceptions of three values each
_NULL = Operation("null")


def lift(code: Code, opcodes: Mapping[int, Opcode]) -> Listing | None:
    """None if the bytecode cannot be understood."""
    instructions = []
    for unit, following, opcode, argument in _decode(code, opcodes):
        if opcode is None:
            return None
        instructions.append(_instruction(code, unit, following, opcode, argument))
    count = len(instructions)
    listing = Listing(instructions, [each.unit for each in instructions], [None] * count, [None] * count)
    return listing if instructions and _trace(listing, code) else None


def _decode(code: Code, opcodes: Mapping[int, Opcode]) -> Iterator[tuple[int, int, Opcode | None, int]]:
    """Each instruction's first unit, the unit after it, its opcode and its argument."""
    data, start, unit, argument = code.bytecode, 0, 0, 0
    while 2 * unit + 1 < len(data):
        opcode, low_byte = opcodes.get(data[2 * unit]), data[2 * unit + 1]
        if opcode and opcode.name == "ENTER_EXECUTOR":
            number, low_byte = code.replaced_by_jit(low_byte)
            opcode = opcodes.get(number)
        for event in ("INSTRUMENTED_LINE", "INSTRUMENTED_INSTRUCTION"):
            if opcode and opcode.name == event:
                opcode = opcodes.get(code.replaced_opcode(unit, by_line_event=event.endswith("LINE")))
        if opcode and opcode.name == "CACHE":  # the decoding is out of step
            opcode = None
        argument = (argument << 8 | low_byte) & 0xFFFFFFFF
        unit += 1 + (opcode.caches if opcode else 0)
        if not opcode or opcode.name != "EXTENDED_ARG":
            yield start, unit, opcode, argument
            start, argument = unit, 0


def _instruction(code: Code, unit: int, following: int, opcode: Opcode, argument: int) -> Instruction:
    name, minor = opcode.name, code.heap.layout.minor
    effect = opcode.effects[argument % len(opcode.effects)] + opcode.per_argument * argument
    if minor == 11 and name in ("PRECALL", "CALL"):  # the compiler charges the arguments to the first of the pair
        effect = 0 if name == "PRECALL" else -1 - argument
    elif name == "RETURN_GENERATOR":  # the value that first resumes it
        effect = 1
    elif name == "GEN_START":
        effect = 0
    elif name == "UNPACK_EX":
        effect = (argument & 0xFF) + (argument >> 8)
    distance = argument // 2 if minor == 9 else argument
    target = {"absolute": distance, "forward": following + distance, "backward": following - distance}.get(opcode.jump)
    if name == "END_ASYNC_FOR":  # its argument only points back, for sys.monitoring
        target = None
    return Instruction(
        unit, name, _operations(code, name, argument, effect, target), effect, target, opcode.jump_effect
    )


def _operations(code: Code, name: str, argument: int, effect: int, target: int | None) -> tuple[Operation, ...]:
    minor = code.heap.layout.minor

    def named(shift: int = 0) -> str:
        return code.names[argument >> shift] if argument >> shift < len(code.names) else ""

    if name in _PLAIN:
        return _PLAIN[name]
    if name in _WITH_ARGUMENT:
        return (Operation(_WITH_ARGUMENT[name], argument),)
    if name in _PAIRS:
        return Operation(_PAIRS[name][0], argument >> 4), Operation(_PAIRS[name][1], argument & 15)
    # A call takes one or two slots for its callee. Here a method is always bound, and the other slot is null.
    if name in ("LOAD_GLOBAL", "LOAD_NAME"):
        # The null goes first, since an attribute of the global may be loaded next.
        return (*[_NULL] * (effect - 1), Operation("global", 0, named(name == "LOAD_GLOBAL" and minor >= 11)))
    if name in ("LOAD_ATTR", "LOAD_METHOD"):
        return (Operation("attribute", 0, named(minor >= 12)), *[_NULL] * effect)
    if name == "LOAD_SPECIAL":
        return Operation("special", 0, _SPECIAL_METHODS[argument & 3]), _NULL
    if name == "LOAD_SUPER_ATTR":
        return (Operation("super", 0, named(2)), *[_NULL] * (argument & 1))
    if name in ("LOAD_DEREF", "STORE_DEREF"):
        return (Operation("local" if name == "LOAD_DEREF" else "store", code.first_cell + argument),)
    if name in ("STORE_NAME", "STORE_GLOBAL"):
        return (Operation("store_global", 0, named()),)
    if name in _CALLS:
        return (Operation("call", 1 - effect, "keywords" if name.endswith("_KW") else ""),)
    if name == "CALL_FUNCTION_EX":
        return (Operation("call_star", 1 - effect),)
    if name == "RETURN_CONST":
        return Operation("constant", argument), Operation("return")
    if name == "BINARY_OP" and argument == _SUBSCRIPT:
        return (Operation("item"),)
    if sign := _ARITHMETIC.get(argument if name == "BINARY_OP" else name):
        return (Operation("arithmetic", 0, sign),)
    if name == "CALL_INTRINSIC_1" and argument == _LIST_TO_TUPLE:
        return ()
    if name == "IS_OP":
        return (Operation("compare", 0, "is not" if argument else "is"),)
    if name == "COMPARE_OP":
        index = argument >> (5 if minor >= 13 else 4 if minor == 12 else 0)
        return (Operation("compare", 0, _COMPARISONS[index % len(_COMPARISONS)]),)
    if name in ("LIST_APPEND", "LIST_EXTEND") and argument == 1:  # so that the list is no longer taken to be empty
        return (Operation("opaque", effect),)
    if name.startswith("POP_JUMP"):
        return (Operation(_TESTS[name.partition("_IF_")[2]]),)
    if target is not None and not name.startswith("SETUP_"):
        return (Operation("either" if name in ("SEND", "JUMP_IF_NOT_EXC_MATCH") else "jump"),)
    return (Operation("drop" if _LEAVES_TOP.match(name) else "opaque", effect),)


def _trace(listing: Listing, code: Code) -> bool:
    """Fill in depths and handlers. Before 3.11 there is no table: instructions open and close blocks."""
    count, has_blocks = len(listing.instructions), code.heap.layout.minor < 11
    for entry in code.handlers:
        for index in range(listing.index_of(entry.start), listing.index_of(entry.end - 1) + 1):
            if listing.handlers[index]:
                return False
            listing.handlers[index] = entry
    # Among the blocks, None stands for an exception that is being handled.
    pending: list[tuple[int, int, tuple[Handler | None, ...]]] = [(0, 0, ())]
    pending += [(listing.index_of(entry.target), entry.depth + entry.pushes, ()) for entry in code.handlers]
    while pending:
        index, depth, blocks = pending.pop()
        if index >= count or listing.depths[index] is not None:
            continue
        if not 0 <= depth <= MAX_DEPTH or len(blocks) > MAX_DEPTH:
            return False
        listing.depths[index] = depth
        _, name, operations, effect, target, jump_effect = listing.instructions[index]
        if has_blocks:
            listing.handlers[index] = next(filter(None, reversed(blocks)), None)
        if target is not None:
            opens = name.startswith("SETUP_")
            pending.append((listing.index_of(target), depth + jump_effect, (*blocks, None) if opens else blocks))
            if opens:
                start = listing.units[index] + 1
                blocks = (*blocks, Handler(start, target, target, depth + jump_effect - _BLOCK_PUSHES, _BLOCK_PUSHES))
        elif name in ("POP_BLOCK", "POP_EXCEPT", "END_ASYNC_FOR"):
            blocks = blocks[:-1]
        if not operations or operations[-1].verb not in ENDS:
            pending.append((index + 1, depth + effect, blocks))
    return True
