"""Memory-maps the arrays of an npz file in place. `np.load` ignores `mmap_mode` for such a file."""

import math
import mmap
import struct
from pathlib import Path
from typing import IO, Any
from zipfile import ZIP_STORED, ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

# A zip member's local header, which ends with the lengths of the name and the extra field that follow it.
_LOCAL_HEADER = struct.Struct("<26xHH")

_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}


def load(path: Path) -> dict[str, NDArray[Any]]:
    """Maps the members that are stored and aligned, and reads the rest.

    The mapping is copy-on-write: Numba refuses a read-only array for a signature such as `int64[::1]`, and a write
    must not reach the file.
    """
    with path.open("rb") as file, ZipFile(file) as archive:
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        return {info.filename.removesuffix(".npy"): _array(archive, info, memory) for info in archive.infolist()}


def _array(archive: ZipFile, info: ZipInfo, memory: mmap.mmap) -> NDArray[Any]:
    with archive.open(info) as member:
        if info.compress_type == ZIP_STORED:
            array = _view(member, _contents(info, memory))
            if array is not None and array.flags.aligned:
                return array
            member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _contents(info: ZipInfo, memory: mmap.mmap) -> memoryview:
    start = info.header_offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack_from(memory, info.header_offset))
    return memoryview(memory)[start : start + info.file_size]


def _view(member: IO[bytes], contents: memoryview) -> NDArray[Any] | None:
    read_header = _HEADER_READERS.get(npy.read_magic(member))
    if read_header is None:
        return None
    shape, is_fortran, dtype = read_header(member)
    flat = np.frombuffer(contents, dtype, count=math.prod(shape), offset=member.tell())
    return flat.reshape(shape, order="F" if is_fortran else "C")
