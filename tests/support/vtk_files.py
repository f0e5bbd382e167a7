"""Read our .pvd and .vtu files by the format's description."""

import base64
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np


def _compressed(text):
    blocks, size, _, packed = np.frombuffer(base64.b64decode(text[:44]), "<u8")
    body = base64.b64decode(text[44:])
    data = zlib.decompress(body)
    assert (blocks, size, packed) == (1, len(data), len(body))
    return data


def _raw(text):
    data = base64.b64decode(text)
    assert int.from_bytes(data[:8], "little") == len(data) - 8
    return data[8:]


def read_grid(path):
    """All arrays by name. Those on cells have "cell " before it."""
    arrays, root = {}, ElementTree.parse(path).getroot()
    for parent in root.iter():
        for entry in parent.findall("DataArray"):
            if entry.get("format") == "ascii":
                values = float(entry.text)
            else:
                data = (_compressed if root.get("compressor") else _raw)(entry.text)
                values = np.frombuffer(data, entry.get("type").lower())
                if components := entry.get("NumberOfComponents"):
                    values = values.reshape(-1, int(components))
            arrays["cell " * (parent.tag == "CellData") + entry.get("Name")] = values
    return arrays


def read_series(path):
    entries = [*ElementTree.parse(path).iter("DataSet")]
    grids = [read_grid(Path(path).parent / entry.get("file")) for entry in entries]
    return [float(entry.get("timestep")) for entry in entries], grids
