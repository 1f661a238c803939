"""Compare the JSON of every sample, by every route, with what the last release wrote.

    python -m tests.pinned [NAME...]     # lists each pinned fact that a report no longer states
    python -m tests.pinned --pin         # at a release: replaces tests/fixtures/reports.json.xz

A report is flattened into facts, with ids and addresses replaced by names, so an added field is no difference.
"""

import argparse
import json
import lzma
import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor

from tests.harness import ROOT, ROUTES, SAMPLES, activities, diagnose, hanging, hide_libc_debug_info

PINNED = ROOT / "tests/fixtures/reports.json.xz"
FOLDERS = ("table3", "hangs", "readers", "waits")
THREAD_KEYS = ("tid", "pid", "owner", "process", "threads")
VOLATILE_KEYS = ("offset", "region", "number", "expected")  # they vary with the compiler, or from run to run


def facts(report, names):
    """Lines such as `threads[post].waits.lock = mutex journal`."""
    waiters = {}
    for thread in report["threads"]:
        if thread["waits"]:
            waiters.setdefault(thread["waits"]["lock"], []).append(names.get(thread["tid"], "?"))
    locks = {
        lock["address"]: f"{lock['type']} of {min(waiters.get(lock['address'], [str(lock['name'])]))}"
        for lock in report["locks"]
    }

    def plain(key, value):
        if isinstance(value, int) and key in THREAD_KEYS:
            return names.get(value, "?")
        if isinstance(value, str):
            return locks.get(value) or re.sub(r"/\S*/|0x[0-9a-f]+|\d{3,}", "", value)
        return value

    def label(item, index):
        if "class" in item:
            return " ".join(sorted(plain("tid", tid) for tid in item["threads"]))
        return next((plain(key, item[key]) for key in ("tid", "address", "lock", "pid") if key in item), index)

    def flatten(path, key, value):
        if isinstance(value, dict):
            for name in value.keys() - set(VOLATILE_KEYS):
                yield from flatten(f"{path}.{name}", name, value[name])
        elif isinstance(value, list) and value:
            for index, item in enumerate(value):
                yield from flatten(f"{path}[{label(item, index) if isinstance(item, dict) else ''}]", key, item)
        else:
            yield f"{path[1:]} = {plain(key, value)}"

    return sorted(set(flatten("", "", report)))


def facts_by_route(name):
    with hanging(SAMPLES / name, "musl" if "musl" in name else "O2") as hang:
        names = {tid: thread.name for tid, thread in activities(*hang.pids).items()}
        return {route: facts(diagnose(hang, route), names) for route in ROUTES}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only the samples whose path contains this")
    parser.add_argument("--pin", action="store_true")
    options = parser.parse_args()
    hide_libc_debug_info()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        if options.pin:
            paths = (path for folder in FOLDERS for path in (SAMPLES / folder).rglob("*.*") if path.suffix != ".h")
            names = sorted(str(path.relative_to(SAMPLES)) for path in paths)
            PINNED.write_bytes(lzma.compress(json.dumps(dict(zip(names, pool.map(facts_by_route, names)))).encode()))
            return 0
        pinned = json.loads(lzma.decompress(PINNED.read_bytes()))
        names = [name for name in pinned if any(part in name for part in options.names or [""])]
        changed = 0
        for name, today in zip(names, pool.map(facts_by_route, names)):
            for route, then in pinned[name].items():
                for fact in sorted(set(then) - set(today[route])):
                    path = fact.partition(" = ")[0]
                    now = [each.partition(" = ")[2] for each in today[route] if each.startswith(f"{path} = ")]
                    print(f"{name} {route}: {fact} -> {' | '.join(now) or 'gone'}", flush=True)
                    changed += 1
    print(f"{changed} facts differ in {len(names)} samples")
    return bool(changed)


if __name__ == "__main__":
    sys.exit(main())
