"""VTK's XML unstructured grid (.vtu), for ParaView.

DOLFINx's own writers need several files for one grid, and cannot store a format version.
"""

import base64
import zlib
from collections.abc import Mapping
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from .files import PathLike

_TYPES = {"f8": "Float64", "i8": "Int64", "u1": "UInt8"}
_LAGRANGE_HEXAHEDRON = 72  # version 2.2 of the format changed the order of its nodes


class UnstructuredGrid:
    """Points, and cells as `dolfinx.plot.vtk_mesh` orders them. Encoded once, for many files."""

    def __init__(
        self, points: np.ndarray, cells: np.ndarray, cell_type: int, *, compress: bool = True
    ) -> None:
        self._compress = compress
        self._version = "2.2" if cell_type == _LAGRANGE_HEXAHEDRON else "1.0"
        self._sizes = {"NumberOfPoints": str(len(points)), "NumberOfCells": str(len(cells))}
        self._points, self._cells = Element("Points"), Element("Cells")
        self._add(self._points, "points", points, "f8")
        self._add(self._cells, "connectivity", cells.ravel(), "i8")
        self._add(self._cells, "offsets", cells.shape[1] * np.arange(1, len(cells) + 1), "i8")
        self._add(self._cells, "types", np.full(len(cells), cell_type), "u1")

    def write(
        self,
        path: PathLike,
        marks: Mapping[str, float],
        on_points: Mapping[str, np.ndarray],
        on_cells: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """Each array has a row for each point or cell. `marks` are numbers about the whole."""
        root = Element("VTKFile", type="UnstructuredGrid", version=self._version)
        root.attrib |= {"byte_order": "LittleEndian", "header_type": "UInt64"}
        if self._compress:
            root.set("compressor", "vtkZLibDataCompressor")
        grid = SubElement(root, "UnstructuredGrid")
        field_data = SubElement(grid, "FieldData")
        for name, mark in marks.items():  # as text, so that `head` shows them
            kind = "Int32" if isinstance(mark, int) else "Float64"
            entry = SubElement(field_data, "DataArray", type=kind, Name=name, format="ascii")
            entry.set("NumberOfTuples", "1")
            entry.text = str(mark)
        piece = SubElement(grid, "Piece", self._sizes)
        piece.extend([self._points, self._cells])
        for place, arrays in (("PointData", on_points), ("CellData", on_cells or {})):
            data = SubElement(piece, place)
            for name, array in arrays.items():
                self._add(data, name, array, "f8")
                if array.size == len(array):
                    data.attrib.setdefault("Scalars", name)
        write_xml(path, root)

    def _add(self, parent: Element, name: str, array: np.ndarray, layout: str) -> None:
        entry = SubElement(parent, "DataArray", type=_TYPES[layout], Name=name, format="binary")
        if array.size > len(array):
            entry.set("NumberOfComponents", str(array.size // len(array)))
        data = array.astype("<" + layout).tobytes()
        if self._compress:
            packed = zlib.compress(data, 1)
            header = np.array([1, len(data), len(data), len(packed)], "<u8")  # one block, its sizes
            parts = [header.tobytes(), packed]
        else:
            parts = [len(data).to_bytes(8, "little") + data]
        entry.text = b"".join(map(base64.b64encode, parts)).decode()


def write_xml(path: PathLike, root: Element) -> None:
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
