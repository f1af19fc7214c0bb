"""From bytes to text."""

import codecs
import re

from jaxhmm.support.messages import DataWarning, warn

# UTF-32's marks begin like UTF-16's, so they come first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Any bytes are some text in Windows-1252. These are what Western languages do not write, and what
# Central European or Mac text turns into when it is read so.
_NOT_WESTERN = re.compile(
    r"""[^\0-\x7fà-ïñ-öø-üßœ\xa0°µ²³€£¥§©®™±×·–—‘’“”«»ºª‰½…]
    | [a-z][–—£§·©®«“‘…‰][a-z] | [²³º][a-z]{2} | (?<![m\W\d])³ | ³[a-z]
    | è(?![b-df-hj-np-tv-z]{1,2}e|s?\b|qu) | [ìòù]\w | \Bù(?<!où)(?<!più) | ø[aeiouáéí]
    | [°µ²³€][^\0-\x7f\xa0»”²³] | (?<!\w)’[a-z]
    | ñ(?![aeiouáéíóú]) | õ(?!e) | ã(?![oe]) | œ(?![ui]) | æ\b | ê(?![cmnlpstv]) | û(?![tlr])
    | (?!ç[ãõ]|é[éâ]|[äöü]ß|ää|öö|íñ|ñ[áéíó]|[\xa0°²³µ€])[^\0-\x7f]{2}(?<![\xa0°²³€»”])""",
    re.I | re.X,
)
OTHERS = ("cp1252", "cp1250", "mac_roman", "cp1251", "cp949", "cp932", "gbk", "big5")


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
            "The file is not text, a workbook or Parquet. If it is text, give its encoding=."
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
            f"The file is UTF-8 but for a stray byte on line {line}. Mend it; or if the file "
            "is not UTF-8, give its encoding=."
        )
    # A table is mostly digits, which tell a detector nothing. Western text has its accents apart,
    # whereas other scripts give runs of high bytes.
    if not re.search(rb"[\x80-\xff]{3}", content) and _decodes(content, "cp1252"):
        accented = _accented(content)
        if odd := _NOT_WESTERN.search(accented.decode("cp1252")):
            _point_out("cp1252", content, accented[accented.rfind(b"\n", 0, odd.start()) + 1 :])
        return "cp1252"

    from charset_normalizer import from_bytes

    # Short text fits many encodings, but one that changes the digits cannot be this file's.
    accented, plain = _accented(content), "0123456789,;.-\n\t"
    matches = from_bytes(accented, cp_exclusion=["utf_16", "utf_16_be", "utf_16_le"])
    guesses = [*(match.encoding for match in matches), *OTHERS]  # Mac Roman takes any bytes.
    guess = next(
        name
        for name in guesses
        if plain.encode().decode(name, "replace") == plain and _decodes(content, name)
    )
    _point_out(guess, content, accented)
    return guess


def _accented(content: bytes) -> bytes:
    return b"\n".join([line for line in content.splitlines() if not line.isascii()][:1000])


def _point_out(guess: str, content: bytes, lines: bytes) -> None:
    """Show the first of `lines` in each likely encoding, since a reader knows the right one at sight."""
    cells = re.split(rb"[,;\t\"]", lines.partition(b"\n")[0])
    sample = b", ".join([cell for cell in cells if not cell.isascii()][:2])
    readings: dict[str, str] = {}
    for encoding in (guess, *OTHERS):
        if _decodes(content, encoding):
            readings.setdefault(sample.decode(encoding, "replace")[:40], encoding)
    choices = ", ".join(f"encoding={name!r} for {text!r}" for text, name in readings.items())
    warn(
        f"The text was read as {guess}, a guess. Give the one that spells it rightly: {choices}; "
        "or another.",
        DataWarning,
    )


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True
