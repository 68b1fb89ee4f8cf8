"""Guesses the legacy code page of text that is not Unicode."""

import re

from tierfed.errors import DataError

_CANDIDATES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CANDIDATES += ["cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "koi8_r"]


def guess_code_page(sample: bytes) -> str:
    """`sample` holds lines that are not ASCII."""
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CANDIDATES).best()
    if best is None:
        raise DataError("the file's encoding is unclear; save it as UTF-8, or give the encoding")
    return best.encoding
