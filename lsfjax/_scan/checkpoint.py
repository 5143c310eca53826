"""The folder in which a scan keeps its finished chunks. docs/scans.md specifies the format."""

import contextlib
import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lsfjax._base.arrays import eps

from .batches import Rows
from .family import Family

FORMAT_VERSION = 1
_MANIFEST, _UNFINISHED = "scan.json", ".unfinished"
_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, SyntaxError, TypeError, zipfile.BadZipFile)


class Checkpoint:
    """Opening a folder and reading it change nothing in it. Only `begin` and `save` write."""

    def __init__(self, folder: Any, family: Family, settings: dict[str, Any], chunk: int) -> None:
        self.folder, self.family = Path(folder), family
        self.identity = {"members": len(family.members), "params_sha256": family.members.digest(), **settings}
        self.chunk = self._stored_chunk_size() or chunk

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {str(self.folder)!r} {reason}. It is untouched: name another folder, or delete it."
        )

    def _stored_chunk_size(self) -> int | None:
        if not (self.folder / _MANIFEST).exists():
            if self.folder.exists() and (
                not self.folder.is_dir() or any(p.suffix != _UNFINISHED for p in self.folder.iterdir())
            ):
                raise self._refusal(f"is not an empty folder, and has no {_MANIFEST}")
            return None
        try:
            stored = json.loads((self.folder / _MANIFEST).read_bytes())
            version = stored["format_version"]
            if version == FORMAT_VERSION:
                chunk, differing = (
                    int(stored["chunk"]),
                    [key for key, value in self.identity.items() if stored[key] != value],
                )
        except (ValueError, KeyError, TypeError):
            raise self._refusal(f"has a damaged {_MANIFEST}") from None
        if version != FORMAT_VERSION:
            raise self._refusal(f"has format version {version}, and this lsfjax reads version {FORMAT_VERSION}")
        if differing:
            raise self._refusal(f"is from a scan with other parameters or settings ({', '.join(differing)})")
        return chunk

    def _path(self, start: int) -> Path:
        return self.folder / f"chunk-{start // self.chunk:06d}.npz"

    def _label(self, start: int) -> str:
        return json.dumps(self.identity | {"start": start}, sort_keys=True)

    def finished(self, like: Rows) -> Iterator[tuple[int, Rows]]:
        """The start and rows of each sound chunk. `like` has the shapes of the whole scan."""
        for start in range(0, len(like.status), self.chunk):
            try:
                with open(self._path(start), "rb") as file, np.load(file, allow_pickle=False) as archive:
                    if archive.zip.testzip() is not None:
                        continue
                    rows, label = Rows(*(archive[name] for name in Rows._fields)), str(archive["label"])
                    probes = [(int(i), archive[f"probe_x_{i}"], archive[f"probe_{i}"]) for i in archive["probed"]]
            except _DAMAGE:
                continue
            expected = like.take(slice(start, start + self.chunk))
            if label != self._label(start) or any(a.shape != b.shape for a, b in zip(rows, expected, strict=True)):
                continue
            if not all(_agree(self.family.probe(member, x), stored) for member, x, stored in probes):
                raise self._refusal("is from a scan of another potential")
            yield start, rows

    def begin(self) -> None:
        with self._explained():
            self.folder.mkdir(parents=True, exist_ok=True)
            for leftover in self.folder.glob(f"*{_UNFINISHED}"):
                leftover.unlink()
        if not (self.folder / _MANIFEST).exists():
            manifest = {"format_version": FORMAT_VERSION, "chunk": self.chunk, **self.identity}
            self._write(self.folder / _MANIFEST, json.dumps(manifest, indent=1).encode())

    def save(self, start: int, rows: Rows) -> None:
        """Each chunk holds samples of its own potentials, by which a later scan knows them."""
        probed = sorted({start, start + len(rows.status) - 1})
        arrays = {**rows._asdict(), "label": self._label(start), "probed": probed}
        for member in probed:
            L, center = (np.ravel(field[member - start])[-1] for field in (rows.L, rows.center))
            offsets = np.concatenate([np.linspace(0, 1, 385)[1:] - 1e-3, np.geomspace(1e-9, 1e3, 128)])
            x = np.nan_to_num(center) + np.nan_to_num(L, nan=1) * np.concatenate([-offsets[::-1], offsets])
            arrays |= {f"probe_x_{member}": x, f"probe_{member}": self.family.probe(member, x)}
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


def _agree(new: np.ndarray, stored: np.ndarray) -> bool:
    """Equal but for rounding, which differs between machines. Near a zero, the neighbors set its scale."""
    if new.shape != stored.shape:
        return False
    with np.errstate(all="ignore"):
        size = np.abs(np.nan_to_num(stored, posinf=0, neginf=0))
        scale = np.maximum(size, np.minimum(np.roll(size, 1), np.roll(size, -1)) + np.quantile(size, 0.1))
        return bool(
            np.all(
                (np.abs(new - stored) <= 1000 * eps() * scale) | (new == stored) | (np.isnan(new) & np.isnan(stored))
            )
        )
