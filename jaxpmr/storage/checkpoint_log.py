"""A checkpoint's files. A kill can tear only a log's last record, which its checksum gives away."""

import contextlib
import json
import math
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxpmr.storage.nodes import Decoder, Encoder

_FRAME = struct.Struct("<QQI")  # the lengths of a record's JSON and of its arrays, and their CRC


def write(log: IO[bytes], record: Any) -> None:
    """Append a record of numbers, arrays and text."""
    encoder = Encoder(exact=True)
    node = encoder.node(record, "the result")
    layout = [(name, array.dtype.str, array.shape) for name, array in encoder.arrays.items()]
    text = json.dumps([node, layout]).encode()
    data = b"".join(array.tobytes() for array in encoder.arrays.values())
    log.write(_FRAME.pack(len(text), len(data), zlib.crc32(data, zlib.crc32(text))) + text + data)
    log.flush()


def records(file: Path) -> Iterator[Any]:
    """The records of a log, up to the first that is torn. Another run may have merged it away."""
    with contextlib.suppress(FileNotFoundError), file.open("rb") as log:
        size = os.fstat(log.fileno()).st_size
        while len(frame := log.read(_FRAME.size)) == _FRAME.size:
            text_size, data_size, checksum = _FRAME.unpack(frame)
            if not 0 < text_size <= size - log.tell() - data_size:
                return
            text, data = log.read(text_size), log.read(data_size)
            if zlib.crc32(data, zlib.crc32(text)) != checksum:
                return
            (node, layout), arrays, offset = json.loads(text), {}, 0
            for name, dtype, shape in layout:
                arrays[name] = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape)
                offset += arrays[name].nbytes
            yield Decoder(arrays.__getitem__, None).value(node)


def read_json(file: Path) -> dict[str, Any]:
    """One of a checkpoint's JSON files."""
    try:
        return dict(json.loads(file.read_bytes()))
    except (ValueError, TypeError, FileNotFoundError) as error:
        raise ValueError(f"{file} is damaged or missing.") from error
