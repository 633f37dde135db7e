"""Copy a problem file, however it was saved, to the plain text that the parser expects."""

import gzip
import io
import json
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dualdecomp.errors import ModelError

MOST_BYTES = 4 << 30  # unpacked; that is some 100 million coefficients
#: Real models pack at most about 50 to 1. One that packs tighter than this has a lower limit.
TIGHT_RATIO, MOST_TIGHT_BYTES = 200, 256 << 20
_CHUNK = 1 << 22
_FORMATS = {".lp": "lp", ".mps": "mps", ".qps": "mps"}
#: Word processors' spaces and minus, stray byte order marks, DOS's end mark, and Latin-1 letters.
_PLAIN = {0xDC00 + byte: chr(byte) for byte in range(0x80, 0x100)} | {
    **dict.fromkeys([0xA0, 0xDCA0, *range(0x2000, 0x200B), 0x202F, 0x3000], " "),
    **dict.fromkeys([0x1A, 0x200B, 0xFEFF], ""),
    0x2212: "-",
}
#: The parser reads MAXIMIZE on a line of its own, but on the line of OBJSENSE it minimises.
_SENSE = re.compile(r"^[ \t]*OBJSENSE\s+(MAX|MIN)\w*", re.MULTILINE | re.IGNORECASE)
_LAST_WORD = {"lp": "end", "mps": "ENDATA"}


class PlainCopy(NamedTuple):
    path: Path
    #: PuLP says so in a comment, which the parser skips.
    is_maximised_by_comment: bool


def plain_copy(source: Path, folder: Path) -> PlainCopy:
    """Write the copy into `folder`, under a name that tells the parser its format."""
    head, has_sense, ends, target = "", False, set[str](), folder / "model"
    with target.open("w", encoding="utf-8", newline="\n") as copy:
        for text in _texts(source):
            if "\0" in text:
                raise ModelError("It is not text. Give an MPS, QPS or LP file, plain or gzipped.")
            lower, head = text.lower(), head or text.lstrip()
            if "objsense" in lower:
                text, count = _SENSE.subn(lambda m: f"OBJSENSE\n    {m[1].upper()}", text)
                has_sense |= count > 0
            ends |= {word for word in _LAST_WORD.values() if word.lower() in lower}
            copy.write(text)
        copy.write("\n")
    if not head:
        raise ModelError("It is empty.")
    kind = _format(source, head)
    if _LAST_WORD[kind] not in ends:
        raise ModelError(
            f"It has no closing {_LAST_WORD[kind]}: it is cut short, or is no {kind.upper()} file."
        )
    if kind == "mps":
        _check_objective(head)
    by_comment = kind == "mps" and head.startswith("*SENSE:Max") and not has_sense
    return PlainCopy(target.rename(target.with_suffix(f".{kind}")), by_comment)


def _check_objective(head: str) -> None:
    """The parser takes the first N row for the objective, whichever row OBJNAME names."""
    if named := re.search(r"^OBJNAME\s+(\S+)", head, re.MULTILINE):
        first = re.search(r"^[ \t]*N[ \t]+(\S+)", head, re.MULTILINE)
        if first is None or first[1] != named[1]:
            raise ModelError(f"OBJNAME makes {named[1]} the objective. Put that row first in ROWS.")


def _format(source: Path, head: str) -> str:
    """Go by the content first, since editors and downloads change a file's ending."""
    if re.search(r"^ROWS\s*\n(?:\*.*\n|\s)*[NLGE]\s", head, re.MULTILINE):
        return "mps"
    if re.match(r"(?:\\.*\n|\s)*(?:max|min)", head, re.IGNORECASE):
        return "lp"
    return _FORMATS.get(Path(source.name.lower().removesuffix(".gz")).suffix, "lp")


def _texts(source: Path) -> Iterator[str]:
    """Yield the text in pieces that end with a line."""
    try:
        with source.open("rb") as file:
            stream = _unpacked(file)
            _check_size(source.stat().st_size)
            if stream is not file and file.seekable():  # count first, so that nothing is written
                while stream.read(_CHUNK):
                    _check_size(stream.tell(), packed=file.tell())
                stream.seek(0)
            encoding, total = json.detect_encoding(stream.peek(4)[:4]), 0
            with io.TextIOWrapper(stream, encoding, "surrogateescape") as lines:
                while text := lines.read(_CHUNK) + lines.readline(_CHUNK):
                    _check_size(total := total + len(text))
                    yield text.translate(_PLAIN)
    except EOFError:
        raise ModelError("Its gzip data is cut short. Copy or download it again.") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise ModelError(f"Its gzip data is damaged ({error}).") from None
    except UnicodeError as error:
        raise ModelError(f"Its text is damaged or cut short ({error}).") from None


def _unpacked(file: io.BufferedReader) -> Any:
    return gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file


def _check_size(size: int, packed: int = MOST_BYTES) -> None:
    if size > min(MOST_BYTES, max(MOST_TIGHT_BYTES, TIGHT_RATIO * packed)):
        raise ModelError(
            f"It is too large: the limit is {MOST_BYTES >> 30} GiB unpacked, or "
            f"{MOST_TIGHT_BYTES >> 20} MiB if it is packed more than {TIGHT_RATIO} to 1."
        )
