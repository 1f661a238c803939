"""An object's file, read without using up the limit on open files: a process may have more libraries than that."""

from __future__ import annotations

import os
import resource
import weakref

from gdbdl.files import open_regular


class SourceFile:
    """Kept open while descriptors are plentiful, and else opened for each read. A file that was replaced is empty."""

    def __init__(self, path: str, descriptor: int) -> None:
        self._path, self.status = path, os.fstat(descriptor)
        self._descriptor: int | None = None
        if descriptor < resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2:  # the lowest free one is always given
            self._keep(descriptor)
        else:
            os.close(descriptor)

    @staticmethod
    def open(path: str) -> SourceFile | None:
        descriptor = open_regular(path)
        return None if descriptor is None else SourceFile(path, descriptor)

    def descriptor(self) -> int | None:
        """One that stays open as long as this object lives."""
        if self._descriptor is None and (descriptor := self._open_again()) is not None:
            self._keep(descriptor)
        return self._descriptor

    def read(self, at: int, size: int) -> bytes | None:
        if at >= self.status.st_size:
            return None
        descriptor = self._open_again() if self._descriptor is None else self._descriptor
        if descriptor is None:
            return None
        try:
            return os.pread(descriptor, min(size, self.status.st_size - at), at)
        finally:
            if self._descriptor is None:
                os.close(descriptor)

    def _keep(self, descriptor: int) -> None:
        self._descriptor = descriptor
        weakref.finalize(self, os.close, descriptor)

    def _open_again(self) -> int | None:
        descriptor = open_regular(self._path)
        if descriptor is None or os.path.samestat(os.fstat(descriptor), self.status):
            return descriptor
        os.close(descriptor)
        return None
