"""Prints where some of its objects are and what they hold, for comparison with what is read from outside."""

import argparse
import asyncio
import collections
import dis
import json
import os
import sys
import threading
import types


class Plain:
    def __init__(self):
        self.first, self.second = "one", "two"


class Slotted:
    __slots__ = ("first", "second", "unset")

    def __init__(self):
        self.first, self.second = "one", "two"


def codes(module):
    with open(module.__file__) as file:
        found = [compile(file.read(), module.__file__, "exec")]
    for code in found:
        found += [each for each in code.co_consts if isinstance(each, types.CodeType)]
    return found


texts = ["", "plain", "café", "κλειδί", "🔒", type("Sub", (str,), {})("subclass")]
numbers = [0, True, -1, 2**30, -(2**64), threading.get_ident()]
instances = [Plain(), Plain(), Slotted(), argparse.Namespace(first="one", second="two")]
vars(instances[1])
rotated = collections.deque(map(str, range(200)))
rotated.rotate(70)
containers = [tuple(texts), texts, rotated]
table = {str(number): str(-number) for number in range(300)}
del table["7"]
everything = [code for module in (argparse, asyncio.tasks, threading) for code in codes(module)]
facts = {
    "texts": [(id(each), each) for each in texts],
    "numbers": [(id(each), int(each)) for each in numbers],
    "instances": [id(each) for each in instances],
    "containers": [(id(each), list(each)) for each in containers],
    "table": (id(table), table),
    "codes": [(id(each), each.co_name, each.co_stacksize, list(dis.findlinestarts(each))) for each in everything],
}
with open("facts.json", "w") as output:
    json.dump(facts, output)
print("READY", os.getpid(), flush=True)
sys.stdin.read()
