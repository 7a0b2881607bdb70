"""Reading a text file however an editor or a spreadsheet saved it."""

import codecs
import os
import re
import stat
import unicodedata

from stochepi.errors import StochepiError
from stochepi.files import PathLike

MOST_BYTES = 128 * 2**20

_BYTE_ORDER_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it goes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OPTION = ", or give its code page, such as encoding='cp1250', 'cp1251', 'cp850', 'mac-roman' or 'shift-jis'"
_CONTROLS = [chr(code) for code in (*range(0x09), *range(0x0E, 0x20))]
# What other code pages look like when read as Windows-1252, and Western text does not.
_NOT_WESTERN = re.compile(
    r"""[\ufffd¤¦¨¯¸ƒˆ˜]
    | [À-ÖØ-öø-ÿ]{3}                        # a word in another alphabet
    | [^\W\d_][‚„†‡‰‹›¡¢£¥§©ª¬®±¶¹³¼½¾¿”][^\W\d_]  # a sign inside a word
    | [a-z][À-ÖØ-ÞŠŒŽŸ]                     # a capital inside a word
    | [A-Z][ŠŒŽŸ][a-z] | [£¥¢‚][^\W\d_] | [a-z]‚""",
    re.VERBOSE,
)


def read_text(
    path: PathLike, *, encoding: str | None = None, limit: int = MOST_BYTES, is_model: bool = False
) -> str:
    """Return a file's text, with no byte-order mark and every line ending in a plain newline.

    A byte-order mark decides the encoding, then `encoding`. Otherwise UTF-8, UTF-16 and Windows-1252
    are recognised, and anything else is refused. So is a file of more than `limit` bytes.
    """
    return decode(read_bytes(path, limit=limit), str(path), encoding=encoding, is_model=is_model)


def read_bytes(path: PathLike, *, limit: int = MOST_BYTES) -> bytes:
    """Return the content of a regular file of at most `limit` bytes."""
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):  # opening a pipe or a device could wait for ever
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "not a regular file"
            raise StochepiError(f"cannot read {path}: it is {kind}; give the name of a file")
        if status.st_size > limit:
            raise StochepiError(
                f"{path} is too large: {status.st_size:,} bytes, and the limit is {limit:,}; "
                "check that it is the right file, or split it"
            )
        with open(path, "rb") as file:
            return file.read()
    except FileNotFoundError as error:
        raise StochepiError(f"cannot read {path}: no such file; check the name and the folder") from error
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise StochepiError(f"cannot read {path}: {reason}; check the name and the permissions") from error


def decode(content: bytes, place: str, *, encoding: str | None = None, is_model: bool = False) -> str:
    """Turn a file's bytes into text, as `read_text` describes. `place` names the file in errors,
    which offer no option for a model file, since `load` has none."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    option = "" if is_model else _OPTION
    text = _decode_as(content, known, place) if known else _decode_unmarked(content, place, option)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    _require_text(text, place)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)  # macOS may store an accent apart from its letter


def _require_text(text: str, place: str) -> None:
    if places := [k for k in map(text.find, _CONTROLS) if k >= 0]:  # far quicker than a pattern
        line = text.count("\n", 0, min(places)) + 1
        raise StochepiError(
            f"{place} is not a text file: line {line} holds the binary character {text[min(places)]!r}; "
            "save it as UTF-8 text"
        )


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, digits, separators and line ends have a zero byte, always on the same side."""
    even, odd = content[0:4096:2].count(0), content[1:4096:2].count(0)
    if len(content) % 2 or max(even, odd) <= max(4 * min(even, odd), min(len(content), 4096) // 10):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decode_as(content: bytes, encoding: str, place: str) -> str:
    try:
        return content.decode(encoding)
    except (LookupError, TypeError) as error:
        raise StochepiError(
            f"{place}: unknown encoding {encoding!r}; use a name such as 'utf-8' or 'cp1252'"
        ) from error
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise StochepiError(
            f"{place}, line {line}: the text is not valid {encoding}; "
            "save the file as UTF-8, or give the right encoding"
        ) from error


def _decode_unmarked(content: bytes, place: str, option: str) -> str:
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    _require_text(text.rstrip("\x1a"), place)
    if odd := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        nearby = text[max(0, odd.start() - 10) : odd.end() + 10]
        raise StochepiError(
            f"{place}, line {line}: the encoding is neither UTF-8 nor Western European (it would read "
            f"{nearby!r}); save the file as UTF-8{option}"
        )
    return text
