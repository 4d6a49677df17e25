"""A mock disk that keeps only what was synced, and lists everything that a power cut could leave of a folder."""

import itertools
import os
import stat
from pathlib import Path


class Disk:
    """Watches `root`, whose present content counts as synced.

    Of the changes to names since a folder's last sync, any subset may survive. A file's bytes since its last sync may
    be there, absent, cut short, or zero in part. `cuts` maps each outcome to the most epochs `finished` before it.
    """

    def __init__(self, root, monkeypatch):
        self.root, self.finished, self.cuts = root, 0, {}
        self.names, self.bytes, self.handles = {}, {}, {}
        for path in (root, *root.rglob("*")):
            self._keep(self._open(path))
        for name in ("replace", "unlink", "mkdir"):
            monkeypatch.setattr(os, name, self._watched(getattr(os, name)))
        monkeypatch.setattr(os, "fsync", self._watched(lambda descriptor: self._keep(os.fstat(descriptor).st_ino)))

    def finish(self, record):
        self.finished = record["epoch"]
        self.cut()

    def cut(self):
        for path in self.root.rglob("*"):
            self._open(path)
        for files in self._outcomes(self.root.stat().st_ino):
            key = tuple(sorted(files))
            self.cuts[key] = max(self.cuts.get(key, 0), self.finished)

    def close(self):
        for descriptor, _ in self.handles.values():
            os.close(descriptor)

    def _watched(self, function):
        def call(*arguments, **options):
            self.cut()
            return function(*arguments, **options)

        return call

    def _open(self, path):
        """A file's number. Holding it open keeps the number from being used again."""
        number = path.stat().st_ino
        if number not in self.handles:
            self.handles[number] = os.open(path, os.O_RDONLY), path
        return number

    def _now(self, number):
        descriptor, path = self.handles[number]
        status = os.fstat(descriptor)
        if stat.S_ISDIR(status.st_mode):
            return {entry.name: self._open(entry) for entry in path.iterdir() if not entry.name.startswith(".")}
        return os.pread(descriptor, status.st_size, 0)

    def _keep(self, number):
        if number in self.handles:
            now = self._now(number)
            (self.names if isinstance(now, dict) else self.bytes)[number] = now

    def _outcomes(self, number, path=Path()):
        """Each is a list of (relative path, bytes), with `None` for a folder."""
        now = self._now(number)
        if not isinstance(now, dict):
            return [[(path, content)] for content in _contents(self.bytes.get(number, b""), now)]
        kept, choices = self.names.get(number, {}), []
        for name in sorted(kept | now):
            choices.append([])
            for entry in {kept.get(name), now.get(name)}:
                choices[-1] += [[]] if entry is None else self._outcomes(entry, path / name)
        return [[(path, None), *itertools.chain(*parts)] for parts in itertools.product(*choices)]


def _contents(kept, now):
    if kept == now:
        return {now}
    start = len(kept) if now.startswith(kept) else 0
    half = (start + len(now)) // 2
    hole = now[:start] + bytes(half - start) + now[half:]
    return {kept, now, now[:half], now[:-1], now[:half].ljust(len(now), b"\0"), hole}


def lay_out(files, root):
    """Write one outcome of a cut."""
    for path, content in files:
        if content is None:
            (root / path).mkdir()
        else:
            (root / path).write_bytes(content)
