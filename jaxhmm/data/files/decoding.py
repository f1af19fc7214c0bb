"""From bytes to text."""

import codecs
import re

from jaxhmm.messages import DataWarning, warn

# UTF-32's marks begin like UTF-16's, so they come first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or _detect(content)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"The file is not {encoding} text ({error}). Give its encoding=."
        ) from None
    if "\0" in text.rstrip("\0"):
        raise ValueError(
            "The file is not text, xlsx or Parquet. If it is text, give its encoding=."
        )
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def _detect(content: bytes) -> str:
    for mark, encoding in MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    for encoding, high_bytes in [("utf-16-le", head[1::2]), ("utf-16-be", head[::2])]:
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    if b"\0" in head or _decodes(content, "utf-8"):
        return "utf-8" if _decodes(content, "utf-8") else "latin-1"
    lenient = content.decode("utf-8", "replace")
    if len(re.findall("[^\x00-\x7f\ufffd]", lenient)) >= 2 * lenient.count("\ufffd"):
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise ValueError(
            f"The file is UTF-8 but for a stray byte on line {line}. Mend it, or give encoding=."
        )
    # A table is mostly digits, which tell a detector nothing. Western text has its accents apart,
    # whereas other scripts give runs of high bytes.
    if not re.search(rb"[\x80-\xff]{3}", content) and _decodes(content, "cp1252"):
        return "cp1252"

    from charset_normalizer import from_bytes

    lines = [line for line in content.splitlines() if not line.isascii()][:1000]
    best = from_bytes(b"\n".join(lines)).best()
    if best is None:
        raise ValueError("The file's text is in no recognisable encoding. Give its encoding=.")
    warn(
        f"The text was read as {best.encoding}, a guess. If names look wrong, give encoding=.",
        DataWarning,
    )
    return best.encoding


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True
