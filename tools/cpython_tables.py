"""Write gdbdl/runtimes/cpython/tables/ from the headers and the `opcode` module of each version of CPython.

    python -m tools.cpython_tables [VERSION...]

The interpreters come from tests/pythons.py. To support a new version, add it there and to layout.py, and run this.
A field that has moved stops the C compiler, which names it.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from tests.pythons import SUPPORTED, interpreter

TABLES = Path(__file__).resolve().parent.parent / "gdbdl/runtimes/cpython/tables"
HEADERS = {  # by the first minor version that needs them
    9: ["Python.h", "stddef.h", "frameobject.h", "internal/pycore_runtime.h", "internal/pycore_interp.h"],
    11: ["internal/pycore_frame.h", "internal/pycore_dict.h", "internal/pycore_object.h"],
    13: ["internal/pycore_optimizer.h"],
    14: ["internal/pycore_interpframe_structs.h", "internal/pycore_instruments.h"],
}


def field(struct: str, member: str) -> str:
    return f"offsetof({struct}, {member})"


def stated(member: str) -> dict[int, str | None]:
    return {13: field("_Py_DebugOffsets", member)}


def frame(old: str | None, new: str | None) -> dict[int, str | None]:
    return {9: old and field("PyFrameObject", old), 11: new and field("_PyInterpreterFrame", new)}


def code(old: str | None, new: str | None = "") -> dict[int, str | None]:
    return {9: old and field("PyCodeObject", old), 11: None if new is None else field("PyCodeObject", new or old)}


# For each field of Layout, a C expression, or expressions by the first minor version that they hold for.
FIELDS = {
    "minor": "PY_MINOR_VERSION",
    "free_threaded": "FREE_THREADED",
    "runtime_interpreters": field("_PyRuntimeState", "interpreters.head"),
    "interpreter_next": field("PyInterpreterState", "next"),
    "interpreter_threads": {
        9: field("PyInterpreterState", "tstate_head"),
        11: field("PyInterpreterState", "threads.head"),
    },
    "thread_next": field("PyThreadState", "next"),
    "thread_interpreter": field("PyThreadState", "interp"),
    "thread_ident": field("PyThreadState", "thread_id"),
    "thread_native_id": {11: field("PyThreadState", "native_thread_id")},
    "thread_frame": {9: field("PyThreadState", "frame"), 11: None, 13: field("PyThreadState", "current_frame")},
    "thread_cframe": {10: field("PyThreadState", "cframe"), 13: None},
    "cframe_frame": {11: field("_PyCFrame", "current_frame"), 13: None},
    "cframe_previous": {10: field("CFrame", "previous"), 11: field("_PyCFrame", "previous"), 13: None},
    "stated_free_threaded": stated("free_threaded"),
    "stated_runtime_interpreters": stated("runtime_state.interpreters_head"),
    "stated_interpreter_next": stated("interpreter_state.next"),
    "stated_interpreter_threads": stated("interpreter_state.threads_head"),
    "stated_thread_frame": stated("thread_state.current_frame"),
    "stated_thread_ident": stated("thread_state.thread_id"),
    "stated_thread_native_id": stated("thread_state.native_thread_id"),
    "stated_generator_frame": {14: field("_Py_DebugOffsets", "gen_object.gi_iframe")},
    "stated_generator_state": {14: field("_Py_DebugOffsets", "gen_object.gi_frame_state")},
    "frame_previous": frame("f_back", "previous"),
    "frame_code": {**frame("f_code", "f_code"), 13: field("_PyInterpreterFrame", "f_executable")},
    "frame_globals": frame("f_globals", "f_globals"),
    "frame_instruction": {**frame("f_lasti", "prev_instr"), 13: field("_PyInterpreterFrame", "instr_ptr")},
    "frame_locals": frame("f_localsplus", "localsplus"),
    "frame_owner": frame(None, "owner"),
    "frame_is_entry": {**frame(None, "is_entry"), 12: None},
    "frame_stack_top": {**frame("f_stacktop", None), 10: None},
    "frame_state": {10: field("PyFrameObject", "f_state"), 11: None},
    "frame_copy_index": {14: "TLBC(_PyInterpreterFrame, tlbc_index)"},
    "first_shim_owner": {12: "FRAME_OWNED_BY_CSTACK", 14: "FRAME_OWNED_BY_INTERPRETER"},
    "generator_frame": {9: field("PyGenObject", "gi_frame"), 11: field("PyGenObject", "gi_iframe")},
    "generator_state": {11: field("PyGenObject", "gi_frame_state")},
    "suspended": {10: "FRAME_SUSPENDED"},
    "suspended_in_yield_from": {10: "FRAME_SUSPENDED", 13: "FRAME_SUSPENDED_YIELD_FROM"},
    "code_arguments": code("co_argcount"),
    "code_keyword_only": code("co_kwonlyargcount"),
    "code_flags": code("co_flags"),
    "code_first_line": code("co_firstlineno"),
    "code_constants": code("co_consts"),
    "code_names": code("co_names"),
    "code_local_names": code("co_varnames", "co_localsplusnames"),
    "code_local_kinds": code(None, "co_localspluskinds"),
    "code_cell_names": code("co_cellvars", None),
    "code_free_names": code("co_freevars", None),
    "code_file": code("co_filename"),
    "code_name": code("co_name"),
    "code_qualified_name": code("co_name", "co_qualname"),
    "code_lines": {9: field("PyCodeObject", "co_lnotab"), 10: field("PyCodeObject", "co_linetable")},
    "code_handlers": code(None, "co_exceptiontable"),
    "code_bytes": code("co_code", None),
    "code_inline": code(None, "co_code_adaptive"),
    "code_copies": {14: "TLBC(PyCodeObject, co_tlbc)"},
    "code_monitoring": {12: field("PyCodeObject", "_co_monitoring")},
    "code_executors": {13: field("PyCodeObject", "co_executors")},
    "executors_items": {13: field("_PyExecutorArray", "executors")},
    "executor_opcode": {13: field("_PyExecutorObject", "vm_data.opcode")},
    "monitoring_lines": {12: field("_PyCoMonitoringData", "lines")},
    "monitoring_opcodes": {12: field("_PyCoMonitoringData", "per_instruction_opcodes")},
    "header": "sizeof(PyObject)",
    "object_type": field("PyObject", "ob_type"),
    "type_name": field("PyTypeObject", "tp_name"),
    "type_size": field("PyTypeObject", "tp_basicsize"),
    "type_flags": field("PyTypeObject", "tp_flags"),
    "type_dict": field("PyTypeObject", "tp_dict"),
    "type_mro": field("PyTypeObject", "tp_mro"),
    "type_dict_offset": field("PyTypeObject", "tp_dictoffset"),
    "type_shared_keys": field("PyHeapTypeObject", "ht_cached_keys"),
    "managed_dict": {11: "-MANAGED_DICT_OFFSET", 12: "3 * sizeof(void *)", 13: "-MANAGED_DICT_OFFSET"},
    "str_state": field("PyASCIIObject", "state"),
    "str_kind_bit": "kind_bit()",
    "str_ascii_data": "sizeof(PyASCIIObject)",
    "str_compact_data": "sizeof(PyCompactUnicodeObject)",
    "bytes_data": field("PyBytesObject", "ob_sval"),
    "tuple_items": field("PyTupleObject", "ob_item"),
    "list_items": field("PyListObject", "ob_item"),
    "set_mask": field("PySetObject", "mask"),
    "set_table": field("PySetObject", "table"),
    "dict_keys": field("PyDictObject", "ma_keys"),
    "dict_values": field("PyDictObject", "ma_values"),
    "keys_log2_index_bytes": {11: field("PyDictKeysObject", "dk_log2_index_bytes")},
    "keys_kind": {11: field("PyDictKeysObject", "dk_kind")},
    # Before 3.11 no installed header has the keys: they are five words, in Objects/dict-common.h.
    "keys_count": {9: "4 * sizeof(void *)", 11: field("PyDictKeysObject", "dk_nentries")},
    "keys_indices": {9: "5 * sizeof(void *)", 11: field("PyDictKeysObject", "dk_indices")},
    "values_items": {9: "0", 11: field("PyDictValues", "values")},
    "values_valid": {13: field("PyDictValues", "valid")},
    "member_definition": field("PyMemberDescrObject", "d_member"),
    "function_code": field("PyFunctionObject", "func_code"),
    "function_globals": field("PyFunctionObject", "func_globals"),
    "function_defaults": field("PyFunctionObject", "func_defaults"),
    "function_keyword_defaults": field("PyFunctionObject", "func_kwdefaults"),
    "function_closure": field("PyFunctionObject", "func_closure"),
}

PRELUDE = """
#ifdef Py_GIL_DISABLED
#define FREE_THREADED 1
#define TLBC offsetof
#else
#define FREE_THREADED 0
#define TLBC(type, member) -1
#endif
static int kind_bit(void) {
    PyASCIIObject text = {0};
    unsigned state;
    text.state.kind = 1;
    memcpy(&state, &text.state, sizeof state);
    return __builtin_ctz(state);
}
"""

# Run by the interpreter that is being described.
DESCRIBE = """
import dis, json, opcode, sys, sysconfig
plain = {name: name.replace("INSTRUMENTED_", "") for name in opcode.opmap}
plain = {name: base if base in opcode.opmap else name for name, base in plain.items()}
plain.update(getattr(dis, "deoptmap", {}))
caches = getattr(opcode, "_inline_cache_entries", {})
rows = {}
for name, number in getattr(dis, "_all_opmap", opcode.opmap).items():
    name = plain[name]
    base = opcode.opmap[name]
    if number > 255:
        continue
    def effect(argument, jump=False):
        takes = base in opcode.hasarg if hasattr(opcode, "hasarg") else base >= opcode.HAVE_ARGUMENT
        try:
            return dis.stack_effect(base, argument if takes else None, jump=jump)
        except ValueError:
            return 0
    direction = "backward" if "BACKWARD" in name or (name == "END_ASYNC_FOR" and base in opcode.hasjrel) else "forward"
    jump = "absolute" if base in opcode.hasjabs else direction if base in opcode.hasjrel else ""
    count = caches[base] if isinstance(caches, list) else caches.get(name, 0)
    rows[number] = [name, count, [effect(argument) for argument in range(32)], jump, effect(0, True) if jump else 0]
print(json.dumps({"include": sysconfig.get_path("include"), "minor": sys.version_info[1], "opcodes": rows}))
"""


def offsets(minor: int, include: str) -> dict[str, int]:
    def expression(choices: str | dict[int, str | None]) -> str:
        by_version = {9: choices} if isinstance(choices, str) else {9: None, **choices}
        return by_version[max(first for first in by_version if first <= minor)] or "-1"

    headers = [header for first, names in HEADERS.items() if first <= minor for header in names]
    prints = "".join(f'printf("%ld\\n", (long)({expression(choices)}));\n' for choices in FIELDS.values())
    source = "".join(f"#include <{header}>\n" for header in headers) + f"{PRELUDE}int main(void) {{\n{prints}}}\n"
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-w", "-DNDEBUG", "-DPy_BUILD_CORE", f"-I{include}", f"-I{include}/internal/mimalloc"]
        subprocess.run(["gcc", *flags, "-xc", "-", "-o", f"{folder}/print"], input=source, text=True, check=True)
        return dict(zip(FIELDS, map(int, subprocess.check_output([f"{folder}/print"]).split())))


def opcode_row(name: str, caches: int, effects: list[int], jump: str, jump_effect: int) -> tuple:
    """The fields of an Opcode, less the defaults at their end."""
    slope = effects[1] - effects[0]
    if effects == [effects[0] + slope * argument for argument in range(len(effects))]:
        pattern = effects[:1]
    else:
        slope, period = 0, next((n for n in (2, 4, 8, 16) if effects == effects[:n] * (len(effects) // n)), 16)
        pattern = effects[:period]
    row, defaults = [name, caches, tuple(pattern), slope, jump, jump_effect], [None, 0, (0,), 0, "", 0]
    while row[-1] == defaults[len(row) - 1]:
        row.pop()
    return tuple(row)


def table(python: Path) -> str:
    """The text of the module for that interpreter."""
    facts = json.loads(subprocess.check_output([python, "-c", DESCRIBE]))
    layout = [f"{name}={value}," for name, value in offsets(facts["minor"], facts["include"]).items()]
    rows = sorted((int(number), opcode_row(*row)) for number, row in facts["opcodes"].items())
    opcodes = [f"{number}: {row!r},".replace("'", '"').replace(" ", "~") for number, row in rows]

    def filled(words: list[str]) -> str:
        return textwrap.fill(" ".join(words), 120, initial_indent="    ", subsequent_indent="    ").replace("~", " ")

    return (
        '"""Written by tools/cpython_tables.py. Do not edit."""\n\n'
        "from gdbdl.runtimes.cpython.layout import Layout\n\n# fmt: off\n"
        f"LAYOUT = Layout(\n{filled(layout)}\n)\nOPCODES = {{\n{filled(opcodes)}\n}}\n"
    )


def path_of(version: str) -> Path:
    return TABLES / f"v{version.replace('.', '_')}.py"


if __name__ == "__main__":
    for wanted in sys.argv[1:] or SUPPORTED:
        path_of(wanted).write_text(table(interpreter(wanted)))
