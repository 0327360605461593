"""Tells how long a classic NetCDF file must be. The library reads a truncated one as zeros, without an error.

The header's grammar is in the NetCDF Users Guide, "File Format Specifications"; version 5 is PnetCDF's CDF-5.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

CLASSIC_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_BYTES_OF_TYPE = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


@dataclass(frozen=True)
class Extent:
    records: int
    first_record: int  # the offset of the record section
    record_bytes: int
    end: int  # of the data


def extent_of(file: BinaryIO) -> Extent | None:
    """None for the other formats."""
    magic = file.read(4)
    return _Header(file, version=magic[3]).extent() if magic in CLASSIC_MAGIC else None


def is_truncated(path: Path) -> bool:
    """False for the other formats, whose library notices by itself."""
    with path.open("rb") as file:
        try:
            extent = extent_of(file)
        except (EOFError, LookupError):
            return True
    return extent is not None and extent.end > path.stat().st_size


class _Header:
    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file = file
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def extent(self) -> Extent:
        records = self._count()
        lengths = []
        for _ in self._entries():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()

        fixed_ends, record_parts = [0], []
        for _ in self._entries():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _BYTES_OF_TYPE[self._integer(4)] * math.prod(length or 1 for length in shape)
            self._count()  # The stated size overflows for large variables.
            begin = self._integer(self._offset_bytes)
            if shape[:1] == [0]:
                record_parts.append((begin, size))
            else:
                fixed_ends.append(begin + size)

        # A lone record variable is stored without padding.
        stride = sum(_padded(size) if len(record_parts) > 1 else size for _, size in record_parts)
        record_ends = [begin + (records - 1) * stride + size for begin, size in record_parts if records]
        return Extent(records, record_parts[0][0] if record_parts else 0, stride, max(fixed_ends + record_ends))

    def _integer(self, size: int) -> int:
        content = self._file.read(size)
        if len(content) < size:
            raise EOFError
        return int.from_bytes(content)

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _entries(self) -> range:
        self._integer(4)  # The list's tag.
        return range(self._count())

    def _skip(self, size: int) -> None:
        self._file.seek(_padded(size), 1)

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip(self._count())
            self._skip(_BYTES_OF_TYPE[self._integer(4)] * self._count())


def _padded(size: int) -> int:
    return -(-size // 4) * 4
