"""Build samples against the lock libraries that Debian has."""

import functools
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.harness import CACHE, build, hanging, needs, run, started

CRATES = Path("/usr/share/cargo/registry")


class Library(NamedTuple):
    package: str  # Debian's
    header: str  # a pattern for a file of that package
    flags: str = ""
    modules: str = ""  # for pkg-config


LIBRARIES = {
    "abseil": Library("libabsl-dev", "include/absl/synchronization/mutex.h", modules="absl_synchronization"),
    "qt5": Library("qtbase5-dev", "include/*/qt5/QtCore/QMutex", "-fPIC", "Qt5Core"),
    "qt6": Library("qt6-base-dev", "include/*/qt6/QtCore/QMutex", "-fPIC", "Qt6Core"),
    "boost": Library("libboost-thread-dev", "lib/*/libboost_thread.so", "-lboost_thread"),
    "tbb": Library("libtbb-dev", "include/oneapi/tbb/mutex.h", "-ltbb"),
    "libc++": Library("libc++-dev and libc++abi-dev", "lib/*/libc++abi.so", "-stdlib=libc++"),
    "rust": Library("rustc", "bin"),
    "parking_lot": Library("librust-parking-lot-dev", "share/cargo/registry/parking_lot-*"),
}

# In the order of building: each crate's edition, the crates that it uses, and what its build script would say.
_PARKING_LOT = {
    "cfg-if": (2018, "", ""),
    "libc": (2015, "", 'feature="std" libc_priv_mod_use libc_union libc_const_size_of libc_align libc_core_cvoid'),
    "scopeguard": (2015, "", ""),
    "smallvec": (2018, "", ""),
    "lock_api": (2018, "scopeguard", "has_const_fn_trait_bound"),
    "parking_lot_core": (2018, "cfg-if libc smallvec", ""),
    "parking_lot": (2018, "lock_api parking_lot_core", ""),
}


@functools.cache
def flags_for(name, setting):
    """What the compiler needs for this library. Without the library, the test is skipped."""
    library = LIBRARIES[name]
    if not any(Path("/usr").glob(library.header)):
        pytest.skip(f"needs {name}: install the Debian package {library.package}")
    if name == "parking_lot":
        return _parking_lot("O0" if setting == "O0" else "O2")
    flags = library.flags.split()
    if library.modules:
        done = run([needs("pkg-config", "pkg-config"), "--cflags", "--libs", *library.modules.split()])
        assert done.returncode == 0, done.stderr
        flags += ["-Wl,--start-group", *done.stdout.split(), "-Wl,--end-group"]
    return flags


def _parking_lot(setting):
    """Cargo would want the network or a private configuration, and these few crates need neither."""
    built = {}

    def using(crates):
        folders = [f"-Ldependency={path.parent}" for path in built.values()]
        return [*folders, *(f"--extern={crate.replace('-', '_')}={built[crate]}" for crate in crates)]

    for crate, (edition, uses, settings) in _PARKING_LOT.items():
        built[crate] = _crate(crate, setting, [f"--edition={edition}", *using(uses.split())], settings.split())
    return using(["parking_lot"])


def _crate(crate, setting, flags, settings):
    source = max(CRATES.glob(f"{crate}-[0-9]*")) / "src/lib.rs"
    name = crate.replace("-", "_")
    flags = [*flags, "--crate-type=rlib", f"--crate-name={name}", "--cap-lints=allow"]
    return build(source, setting, [*flags, *(f"--cfg={each}" for each in settings)], name=f"lib{name}.rlib")


def hanging_with(library, source, setting="O2", args=(), cache=CACHE):
    """As `harness.hanging`, for a sample that uses one of LIBRARIES."""
    return hanging(source, setting, args, flags=flags_for(library, setting), cache=cache)


def stripped(library, source, flags, folder):
    """The same for a stripped copy of its optimised build, which spares compiling it again."""
    program = folder / source.stem
    done = run(["strip", "-o", program, build(source, "O2", [*flags_for(library, "O2"), *flags])])
    assert done.returncode == 0, done.stderr
    return started([program], source=source)
