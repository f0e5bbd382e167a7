"""A run's state in one .npz file. Nodes go by their coordinates, so any ranks can resume it."""

import json
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ddprec.runtime import checks
from ddprec.runtime.files import PathLike, atomic, require_writable
from ddprec.runtime.ranks import Comm, together

from .discrete import Discretisation
from .result import Progress, Step

CHECKPOINT_FORMAT = 1
_HEADER_LIMIT = 10**8


class Checkpoint:
    """Rank 0 reads and writes the file. `history` holds the steps of the run that wrote it.

    `sizes` are the numbers of vertices of the given meshes and the number of refinements.
    """

    def __init__(self, path: PathLike, comm: Comm, solver: str, sizes: list[int]) -> None:
        self.path, self.comm = Path(path), comm
        self._run = {"solver": solver, "meshes": sizes}
        found = None
        with together(comm):
            if comm.rank == 0:
                require_writable(path, "checkpoint", (".npz",))
                found = self._read_header() if self.path.exists() else None
        found = comm.bcast(found)
        self._header: dict[str, Any] = found[0] if found else {}
        self.history: list[Step] = found[1] if found else []

    def save(self, model: Discretisation, progress: Progress, history: list[Step]) -> None:
        table, _ = _gathered(model, progress.point)
        header = self._run | {
            "format_version": CHECKPOINT_FORMAT,
            "problem": model.forms.identity,
            "shift": progress.shift,
            "integral": progress.integral,
            "history": [asdict(step) for step in history],
        }
        with together(self.comm):
            if self.comm.rank == 0:
                text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
                with atomic(self.path) as scratch, scratch.open("wb") as stream:
                    np.savez(stream, header=text, nodes=table[:3], fields=table[3:])

    def load(self, model: Discretisation) -> Progress:
        """The saved iterate, on the mesh of the last step in `history`."""
        table, order = _gathered(model, np.empty((0, len(model.points))))
        counts, parts = self.comm.gather(len(model.points)), None
        with together(self.comm):
            self._require_equal("problem", self._header, model.forms.identity)
            if self.comm.rank == 0:
                nodes, fields = (self._read(name, table.nbytes) for name in ("nodes", "fields"))
                if not np.array_equal(nodes, table) or fields.shape != table.shape:
                    raise self._foreign("mesh")
                fields = checks.real_array(f"checkpoint {self.path}", fields)[:, np.argsort(order)]
                parts = np.split(fields.astype(float), np.cumsum(counts)[:-1], axis=1)
        point = model.admissible(self.comm.scatter(parts))
        return Progress(point, self._header["shift"], self._header["integral"])

    def _read(self, name: str, limit: int) -> np.ndarray:
        """One array, unless it claims to be larger than `limit` bytes."""
        try:
            with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as stream:
                np.lib.format.read_magic(stream)
                shape, fortran, kind = np.lib.format.read_array_header_1_0(stream)
                flat = np.frombuffer(stream.read(limit + 1), dtype=kind)
                return flat.reshape(shape, order="F" if fortran else "C")
        except Exception as error:  # a damaged archive fails in many ways
            raise self._damaged(error) from None

    def _read_header(self) -> tuple[dict[str, Any], list[Step]]:
        text = self._read("header", _HEADER_LIMIT).tobytes()
        try:
            header = json.loads(text)
            version = checks.count("format_version", header["format_version"])
            if version <= CHECKPOINT_FORMAT:
                history = [Step(**entry) for entry in header["history"]]
                checks.count("level", history[-1].level, least=0)
                checks.number("integral", header["integral"])
                if checks.number("shift", header["shift"]) < 0:
                    raise ValueError("λ is negative")
        except (ValueError, TypeError, LookupError) as error:
            raise self._damaged(error) from None
        if version > CHECKPOINT_FORMAT:
            raise ValueError(
                f"checkpoint {self.path} has format {version}, but this release reads only up to "
                f"format {CHECKPOINT_FORMAT}. Resume it with a newer release."
            )
        for name, value in self._run.items():
            self._require_equal(name, header, value)
        return header, history

    def _require_equal(self, name: str, header: dict[str, Any], value: object) -> None:
        if header.get(name) != value:
            raise self._foreign(name.removesuffix("es"))

    def _foreign(self, what: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.path} is from a run with another {what}. "
            "Remove it or choose another name, to start afresh."
        )

    def _damaged(self, error: Exception) -> ValueError:
        return ValueError(f"checkpoint {self.path} is damaged, or is no checkpoint ({error})")


def _gathered(model: Discretisation, fields: np.ndarray) -> tuple[Any, Any]:
    """On rank 0, three rows of coordinates above `fields`, sorted by those, and that order."""
    parts = model.comm.gather(np.vstack([model.points.T, fields]))
    if parts is None:
        return None, None
    table = np.hstack(parts)
    order = np.lexsort(table[:3])
    return table[:, order], order
