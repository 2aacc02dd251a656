"""Text as people save it: encodings and the spellings of numbers."""

import codecs
from pathlib import Path

from taofw._errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The text of a file, in the encoding that its byte-order mark names, or else UTF-8."""
    try:
        data = path.read_bytes()
        marked = (name for mark, name in _MARKS if data.startswith(mark))
        return data.decode(next(marked, "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not Unicode text; save it as UTF-8") from None


def parse_number(word: str) -> float:
    """A number as Python or Fortran writes it; ValueError if it is none."""
    return float(word.lower().replace("d", "e"))
