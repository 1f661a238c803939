"""Where one build of CPython keeps its fields, and how it numbers its instructions. All are 64-bit builds."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module

from gdbdl.records import NamedTuple

ABSENT = -1  # the offset of a field that this version lacks
OLDEST, NEWEST = 9, 14  # minor versions
FIRST_FREE_THREADED = 13


class Layout(NamedTuple):
    """Offsets in bytes. tools/cpython_tables.py has the C expression behind each."""

    minor: int
    free_threaded: int
    # The runtime, interpreters and threads
    runtime_interpreters: int
    interpreter_next: int
    interpreter_threads: int
    thread_next: int
    thread_interpreter: int
    thread_ident: int
    thread_native_id: int
    thread_frame: int
    thread_cframe: int
    cframe_frame: int
    cframe_previous: int
    # Where _Py_DebugOffsets states those that move between patch releases
    stated_free_threaded: int
    stated_runtime_interpreters: int
    stated_interpreter_next: int
    stated_interpreter_threads: int
    stated_thread_frame: int
    stated_thread_ident: int
    stated_thread_native_id: int
    stated_generator_frame: int
    stated_generator_state: int
    # Frames and generators
    frame_previous: int
    frame_code: int
    frame_globals: int
    frame_instruction: int
    frame_locals: int
    frame_owner: int
    frame_is_entry: int
    frame_stack_top: int
    frame_state: int
    frame_copy_index: int
    first_shim_owner: int  # frames with this owner or a later one mark a call from C, and run no code
    generator_frame: int
    generator_state: int
    suspended: int  # the states of a generator that has yielded
    suspended_in_yield_from: int
    # Code
    code_arguments: int
    code_keyword_only: int
    code_flags: int
    code_first_line: int
    code_constants: int
    code_names: int
    code_local_names: int
    code_local_kinds: int
    code_cell_names: int
    code_free_names: int
    code_file: int
    code_name: int
    code_qualified_name: int
    code_lines: int
    code_handlers: int
    code_bytes: int
    code_inline: int
    code_copies: int
    code_monitoring: int
    code_executors: int
    executors_items: int
    executor_opcode: int
    monitoring_lines: int
    monitoring_opcodes: int
    # Objects
    header: int  # sizeof(PyObject)
    object_type: int
    type_name: int
    type_size: int
    type_flags: int
    type_dict: int
    type_mro: int
    type_dict_offset: int
    type_shared_keys: int
    managed_dict: int  # how far before the object
    str_state: int
    str_kind_bit: int
    str_ascii_data: int
    str_compact_data: int
    bytes_data: int
    tuple_items: int
    list_items: int
    set_mask: int
    set_table: int
    dict_keys: int
    dict_values: int
    keys_log2_index_bytes: int
    keys_kind: int
    keys_count: int
    keys_indices: int
    values_items: int
    values_valid: int
    member_definition: int
    function_code: int
    function_globals: int
    function_defaults: int
    function_keyword_defaults: int
    function_closure: int


class Opcode(NamedTuple):
    name: str  # of the plain instruction, for a specialised or instrumented one
    caches: int = 0  # code units that follow it
    # Its net effect on the stack is effects[argument % len(effects)] + per_argument * argument.
    effects: tuple[int, ...] = (0,)
    per_argument: int = 0
    jump: str = ""  # absolute, forward or backward
    jump_effect: int = 0


def tables(minor: int, free_threaded: bool) -> tuple[Layout, Mapping[int, Opcode]] | None:
    """None for a build that is not supported."""
    if not (FIRST_FREE_THREADED if free_threaded else OLDEST) <= minor <= NEWEST:
        return None
    module = import_module(f"{__package__}.tables.v3_{minor}{'t' * free_threaded}")
    return module.LAYOUT, {number: Opcode(*row) for number, row in module.OPCODES.items()}
