"""Write .mat files of every version, and .npz files."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse

from ddprec.runtime import stack

VERSIONS = ["4", "5", "7", "7.3", "npz"]


def save_variables(path, variables, version="7"):
    """A dict among the `variables` is a struct."""
    if version == "npz":
        full = {key: v.toarray() if sparse.issparse(v) else v for key, v in variables.items()}
        with open(path, "wb") as stream:
            np.savez(stream, **full)
    elif version == "7.3":
        h5py = stack.h5py() or pytest.skip("needs h5py")
        with h5py.File(path, "w", userblock_size=512) as file:
            file.create_group("#refs#")["a"] = [0.0]
            _fill(file, variables)
        with open(path, "r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    else:
        layout = "4" if version == "4" else "5"
        scipy.io.savemat(path, variables, format=layout, do_compression=version == "7")
    return path


def _fill(group, variables):
    """The layout of version 7.3."""
    for name, value in variables.items():
        kind = "double"
        if isinstance(value, dict):
            kind = "struct"
            _fill(group.create_group(name), value)
        elif sparse.issparse(value):
            value, parts = sparse.csc_array(value), group.create_group(name)
            parts.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            parts["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                parts["ir"], parts["data"] = value.indices.astype(np.uint64), value.data
        elif isinstance(value, str):
            kind, group[name] = "char", np.array([[ord(sign)] for sign in value], np.uint16)
        elif np.size(value) == 0:
            group[name] = np.zeros(2, np.uint64)
            group[name].attrs["MATLAB_empty"] = np.uint8(1)
        elif np.iscomplexobj(value):
            group[name] = np.rec.fromarrays([value.real.T, value.imag.T], names="real,imag")
        else:
            group.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip")
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
