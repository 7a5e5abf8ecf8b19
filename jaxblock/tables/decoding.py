"""Bytes to text. Only a Windows code page is ever guessed, and the guess is checked on the cells that are used."""

import codecs
import re

from jaxblock.errors import JaxblockError

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_REMEDY = (
    'Save the file as "CSV UTF-8", or give its ⟦encoding=⟧, such as "cp1252" (Western), "cp1250" (Central European), '
    '"cp1251" (Cyrillic), "cp1254" (Turkish), "gbk" (Chinese), "cp932" (Japanese), "cp949" (Korean) or "mac_roman".'
)
GARBLED_REMEDY = f"The file is not UTF-8, nor does that look like Western European text. {_REMEDY}"
# What other encodings look like when they are read as cp1252.
_GARBLED = re.compile(
    r"""[\ufffd¤¦¨¯¸¬¶†‡ˆ‹›ƒ˜ÐÝÞðýþŠŽšžŸ]
      | [^\x00-\x7f\xa0]{3}
      | [ÂÃÄÅ][\xa0-\xbf€‚„…‰Œ‘’“”•–—™œ]
      | [a-z][À-ÖØ-Þ]
      | [A-Za-z][¹¼½¾¿£¥±] | [¹³¼½¾¿£¥¡][A-Za-z] | [A-Za-z](?<!m)³ | [A-Za-z][‚„][A-Za-z]
      | ^[^A-Za-z]*[À-ÖÙ-öù-ÿ][^A-Za-z]*$""",
    re.VERBOSE,
)
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


def decode(content: bytes, encoding: str | None, source: str) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess."""
    known = next((name for mark, name in _MARKS if content.startswith(mark)), None) or encoding or _utf16(content)
    try:
        if encoding is not None:
            "a".encode(encoding)  # a misspelt name is an error even where a byte-order mark overrules it
        text = content.decode(known or "utf-8")
        guessed = False
    except LookupError:
        raise JaxblockError(f"There is no encoding {encoding!r}. {_REMEDY}") from None
    except UnicodeError as error:
        if known:
            line = content[: getattr(error, "start", 0)].count(b"\n") + 1
            raise JaxblockError(f"{source}: row {line} is not valid {known}. {_REMEDY}") from None
        text = content.decode("cp1252", errors="replace")
        guessed = True
    if len(_CONTROL.findall(text, 0, 4096)) > 8:
        raise JaxblockError(f"{source} is neither text nor an xlsx workbook. Save the table as CSV or xlsx.")
    return text, guessed


def is_garbled(text: str) -> bool:
    """Whether text that was read as cp1252 is unlike any Western European language."""
    return not text.isascii() and _GARBLED.search(text) is not None


def _utf16(content: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in every other byte."""
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
