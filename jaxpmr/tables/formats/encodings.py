"""Which encoding a text file has. It is guessed only where the guess is safe."""

import codecs
import contextlib
import re
from collections.abc import Callable
from typing import IO

import numpy as np

from jaxpmr.support.basics import require
from jaxpmr.tables.table import Log, TableError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
#: A header is too short for statistics, but a wrong code page does not spell a plant's words.
_PLANT_WORDS = {
    "gbk": "温度|压力|流量|批次|时间|速度|结果|阶段",
    "big5": "溫度|壓力|流量|批次|時間|速度|結果|階段",
    "cp932": "温度|圧力|流量|ロット|時間|速度|結果|工程",
    "cp949": "온도|압력|유량|배치|시간|속도|결과|공정",
    "cp1251": "температур|давлени|расход|парти|время|скорост|результат",
    "cp1253": "θερμοκρασ|πίεση|παρτίδα",
}
_RIVALS = ["euc_jp", "koi8_r", "cp866", "cp1255", "cp1256", "cp874"]
_ENOUGH = 16  # bytes that are not ASCII
_IF_WRONG = "; if names look wrong, pass --encoding."
_BLOCK = 2**20


def _first_foreign_block(file: IO[bytes]) -> tuple[bytes, int] | None:
    """The first whole lines that are not UTF-8, with the number of the line at fault."""
    line, seen = 1, b""
    while block := file.read(_BLOCK) + file.readline():
        if not block.isascii():
            try:
                block.decode("utf-8")
            except UnicodeDecodeError as error:
                return seen + block, line + block.count(b"\n", 0, error.start)
            seen = block
        line += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
    return None


def _detected(content: bytes, spelling: list[str]) -> str | None:
    """What charset-normalizer finds, if that spells a plant's words, or is far ahead of the rest."""
    cells = dict.fromkeys(c for c in re.split(rb"[\t-\r,;]", content) if not c.isascii())
    text, names = b",".join(cells), [*_PLANT_WORDS, *_RIVALS]
    found = list(require("charset_normalizer", "tables").from_bytes(text, cp_isolation=names))
    if not found or found[0].chaos > 0.05:
        return None
    best, others = found[0], found[1:]
    plain = [m.encoding for m in found if m.chaos == best.chaos and m.encoding in spelling]
    is_ahead = all(
        m.chaos >= best.chaos + 0.1 or m.coherence <= best.coherence - 0.3 for m in others
    )
    if len(plain) == 1:
        return plain[0]
    return best.encoding if is_ahead and sum(byte > 127 for byte in text) >= _ENOUGH else None


def encoding_of(opened: Callable[[], IO[bytes]], log: Log) -> str:
    """The encoding of the file that ``opened`` gives, or an error that asks for it."""
    with opened() as file:
        head = file.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.rstrip(b"\0").count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    with opened() as file:
        foreign = _first_foreign_block(file)
    if foreign is None:
        return "utf-8"
    content, line = foreign
    if b"\0" in content.rstrip(b"\0"):
        raise not_text()
    sure = []
    for encoding, pattern in _PLANT_WORDS.items():
        with contextlib.suppress(UnicodeError):
            sure += [encoding] * bool(re.search(pattern, content.decode(encoding).lower()))
    lenient = content.decode("utf-8", "replace")
    if not sure and len(re.findall("[^\x00-\x7f\ufffd]", lenient)) > lenient.count("\ufffd"):
        raise TableError(f"The file is UTF-8 but for a stray byte in line {line}. Mend it.")
    # Western text has its accented letters singly or in pairs; whole words of them are another script.
    if sure or re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content):
        if detected := _detected(content, sure):
            log.note(f"The file is not UTF-8, and was read as {detected}{_IF_WRONG}")
            return detected
        hint = sure[0] if len(sure) == 1 else "with the code page of the computer that wrote it"
        raise TableError(
            f"The file is neither UTF-8 nor Western European text; pass --encoding {hint}."
        )
    log.note(f"The file is not UTF-8, and was read as cp1252{_IF_WRONG}")
    return "cp1252"


def not_text() -> TableError:
    """The error for a file of some unknown binary format."""
    return TableError(
        "The file is not text. Supported: CSV, TSV, xlsx, xls, ods, Parquet, rds, rda, npz, mat and HDF5."
    )
