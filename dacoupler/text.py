"""Text files as people save them."""

import codecs
import re
import unicodedata
from pathlib import Path

from dacoupler.errors import InputError, Problem

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UTF8_ACCENT = re.compile(rb"[\xc2\xc3][\x80-\xbf]")
# Western languages have their accents among plain letters. A rule of dashes repeats one byte.
_FOREIGN_WORD = re.compile(rb"([\x80-\xff])(?!\1)[\x80-\xff]{3}")
PLAIN_SIGNS = str.maketrans({"−": "-", "–": "-", "‐": "-", "‑": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})


def read_text(path: Path, *, most_bytes: int, encoding: str | None = None) -> str:
    """Decode a file, and end its lines with newlines. Without a mark, what is not UTF-8 is taken as Windows-1252."""
    try:
        with path.open("rb") as file:
            if (size := path.stat().st_size) > most_bytes:
                raise InputError(Problem(f"the file is over the limit of {most_bytes:,} bytes.", place=str(path)))
            # Python sets aside as much memory as it is asked to read. A pipe has no size.
            content = file.read(size or most_bytes)
    except OSError as error:
        raise InputError(Problem(f"cannot be read: {error.strerror}.", place=str(path))) from error
    encoding = encoding or _guess_encoding(content, path)
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        raise InputError(Problem(f"this is not {encoding} text. Save it as UTF-8.", place=str(path))) from error
    if "\0" in text:
        raise InputError(Problem("this is not a text file. Export it as text in UTF-8.", place=str(path)))
    return text.removeprefix("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _guess_encoding(content: bytes, path: Path) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    for parity, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[parity::2].count(0) > 0.4 * len(head) and 0 not in head[1 - parity :: 2]:
            return encoding
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        _refuse_unless_western(content, error.start, path)
        return "cp1252"
    return "utf-8"


def _refuse_unless_western(content: bytes, first_fault: int, path: Path) -> None:
    """Nearly any bytes decode as Windows-1252, so damaged UTF-8 and other scripts would become wrong letters."""
    foreign = _FOREIGN_WORD.search(content)
    if _UTF8_ACCENT.search(content):
        start, fault = first_fault, "the file is UTF-8, but this line is not. Type it again"
    elif foreign:
        start, fault = foreign.start(), "this is neither UTF-8 nor Windows-1252. Save the file as UTF-8"
    else:
        return
    line = len(content[: start + 1].splitlines())
    raise InputError(Problem(f"{fault}, or give a source of observations its `encoding`.", place=f"{path}:{line}"))


def last_lines(path: Path, count: int = 15) -> list[str]:
    """The end of a log, however large it is and whatever it holds."""
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - 8000))
            lines = file.read().decode(errors="replace").splitlines()
    except OSError:
        return []
    return [printable(line.expandtabs()) for line in lines if line.strip()][-count:]


def printable(text: str) -> str:
    """Replace the characters that a terminal would obey instead of showing."""
    return "".join(character if character.isprintable() else "?" for character in text)


def simplified(name: str) -> str:
    """Names are compared without regard to letter case, spaces, dashes, underscores and how accents are stored."""
    signed = re.sub(r"(?<!\S)-(?=\d)", "−", unicodedata.normalize("NFKC", name).casefold())
    return re.sub(r"[\s_-]+", " ", signed).strip()
