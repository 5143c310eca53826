"""The folder in which a scan keeps its finished chunks. docs/scans.md specifies the format."""

import contextlib
import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import fingerprint, version1
from .family import Family
from .lock import LockedError, locked
from .rows import Rows

FORMAT_VERSION = 2
_MANIFEST, _LOCK, _UNFINISHED = "scan.json", ".lock", ".unfinished"
# What file managers and filesystems put into a folder unasked, besides names that start with a dot.
_CLUTTER = {"thumbs.db", "ehthumbs.db", "desktop.ini", "icon\r", "__macosx", "@eadir", "lost+found", "$recycle.bin"}
_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, SyntaxError, TypeError, zipfile.BadZipFile)


class Chunk(NamedTuple):
    start: int
    rows: Rows
    unprobed: np.ndarray  # the members of which it has no samples: in format 1, all but the two at its ends


def refusal(folder: Any, reason: str, remedy: str = "name another folder, or delete it") -> ValueError:
    return ValueError(f"checkpoint {os.fspath(folder)!r} {reason}. It is untouched: {remedy}.")


def another_potential(folder: Any, member: int) -> ValueError:
    return refusal(folder, f"is from a scan of another potential, mass, domain or boundary (member {member} differs)")


class Checkpoint:
    """Opening a folder and reading it change nothing in it. Only `begin` and `save` write.

    The folder stays locked until `cleanup` closes.
    """

    def __init__(
        self, folder: Any, family: Family, settings: dict[str, Any], chunk: int, cleanup: contextlib.ExitStack
    ) -> None:
        self.folder, self.family = Path(folder), family
        self.identity = {"members": len(family.members), "params_sha256": family.members.digest(), **settings}
        self.chunk, self._version = chunk, FORMAT_VERSION
        self._lock(cleanup)
        if (self.folder / _MANIFEST).exists():
            self._read_manifest()
        elif not all(_is_clutter(path.name) for path in self.folder.iterdir()):
            raise refusal(self.folder, f"is not an empty folder, and has no {_MANIFEST}")

    def _lock(self, cleanup: contextlib.ExitStack) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise refusal(self.folder, "is not an empty folder, but a file")
        with self._explained():
            self.folder.mkdir(parents=True, exist_ok=True)
        try:
            cleanup.enter_context(locked(self.folder / _LOCK))
        except LockedError:
            remedy = "wait for that scan to end, or name another folder"
            raise refusal(self.folder, "is in use by another scan, which is still running", remedy) from None

    def _read_manifest(self) -> None:
        damaged = refusal(self.folder, f"has a damaged {_MANIFEST}")
        try:
            stored = json.loads((self.folder / _MANIFEST).read_bytes())
            version = stored["format_version"]
        except (ValueError, KeyError, TypeError):
            raise damaged from None
        if version not in range(1, FORMAT_VERSION + 1):
            raise refusal(self.folder, f"has format version {version}, and this lsfjax reads up to {FORMAT_VERSION}")
        chunk = stored.get("chunk")
        if not stored.keys() >= self.identity.keys() or not isinstance(chunk, int) or chunk < 1:
            raise damaged
        if differing := [key for key, value in self.identity.items() if stored[key] != value]:
            raise refusal(self.folder, f"is from a scan with other parameters or settings ({', '.join(differing)})")
        self.chunk, self._version = chunk, version

    def _write_manifest(self) -> None:
        manifest = {"format_version": FORMAT_VERSION, "chunk": self.chunk, **self.identity}
        self._write(self.folder / _MANIFEST, json.dumps(manifest, indent=1).encode())
        self._version = FORMAT_VERSION

    def _path(self, start: int) -> Path:
        return self.folder / f"chunk-{start // self.chunk:06d}.npz"

    def _label(self, start: int) -> str:
        return json.dumps(self.identity | {"start": start}, sort_keys=True)

    def finished(self, like: Rows) -> Iterator[Chunk]:
        """Each sound chunk, or a refusal if its samples are not this family's. `like` is shaped as the whole scan."""
        for start in range(0, len(like.status), self.chunk):
            try:
                with open(self._path(start), "rb") as file, np.load(file, allow_pickle=False) as archive:
                    if archive.zip.testzip() is not None:
                        continue
                    rows, label = Rows(*(archive[name] for name in Rows._fields)), str(archive["label"])
                    stored = archive.get("fingerprint")
                    probes = version1.probes_in(archive) if stored is None else []
            except _DAMAGE:
                continue
            expected = like.take(slice(start, start + self.chunk))
            if label != self._label(start) or any(a.shape != b.shape for a, b in zip(rows, expected, strict=True)):
                continue
            members = start + np.arange(len(rows.status))
            if stored is None:
                changed = [probe.member for probe in probes if not probe.matches(self.family)]
            elif stored.shape == (len(members), fingerprint.WIDTH):
                new = fingerprint.fingerprints(self.family, start, rows)
                changed = members[fingerprint.differing(new, stored)].tolist()
            else:
                continue
            if changed:
                raise another_potential(self.folder, changed[0])
            yield Chunk(start, rows, members[1:-1] if stored is None else members[:0])

    def begin(self) -> None:
        with self._explained():
            for leftover in self.folder.glob(f"*{_UNFINISHED}"):
                leftover.unlink(missing_ok=True)
        if not (self.folder / _MANIFEST).exists():
            self._write_manifest()

    def save(self, start: int, rows: Rows) -> None:
        """Each chunk holds the fingerprints of its own members, by which a later scan knows them."""
        if self._version < FORMAT_VERSION:
            self._write_manifest()
        arrays = {**rows._asdict(), "label": self._label(start)}
        arrays["fingerprint"] = fingerprint.fingerprints(self.family, start, rows)
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        self._write(self._path(start), buffer.getvalue())

    def _write(self, path: Path, content: bytes) -> None:
        """The file appears whole or not at all."""
        temporary = self.folder / f"{uuid.uuid4().hex}{_UNFINISHED}"
        try:
            with self._explained():
                with open(temporary, "wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(temporary, path)
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write to checkpoint {str(self.folder)!r}: {error.strerror or error}. The chunks saved so "
                "far are intact. Free some disk space or fix the folder's permissions, then run the same scan again.",
            ) from error


def _is_clutter(name: str) -> bool:
    return name.startswith(".") or name.endswith(_UNFINISHED) or name.lower() in _CLUTTER
