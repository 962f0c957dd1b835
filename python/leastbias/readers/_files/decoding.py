"""From chunks of bytes to blocks of text that end at the end of a line."""

import codecs
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

from leastbias._support.checks import PathLike
from leastbias.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "cp850", "mac_roman")
_SIGNS_OF_FORMULAE = "²³·×°±–\u00a0"
_INVISIBLE = dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060", "") | dict.fromkeys(
    "\u00a0\u2009\u202f", " "
)


def not_text(path: PathLike) -> InputError:
    return InputError(f"{path} is not a text table, or is damaged; save it as CSV or .xlsx")


def text_blocks(path: PathLike, chunks: Iterable[bytes]) -> Iterator[str]:
    """Yield the text with plain spaces and newlines. Only the last block may end inside a line."""
    unfinished: list[str] = []
    for text, is_last in _decoded(path, chunks):
        if "\0" in text:
            raise not_text(path)
        if is_last:
            yield _plain("".join([*unfinished, text])).rstrip("\x1a")
        elif end := text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1:
            yield _plain("".join([*unfinished, text[:end]]))
            unfinished = [text[end:]]
        else:
            unfinished.append(text)


def _decoded(path: PathLike, chunks: Iterable[bytes]) -> Iterator[tuple[str, bool]]:
    """Yield each chunk's text, and whether it is the last."""
    decoder, marked = None, None
    for chunk, following in pairwise(chain(chunks, [b""])):
        if decoder is None:
            marked = _marked_encoding(chunk[:2000])
            decoder = codecs.getincrementaldecoder(marked or "utf-8")()
        pending = decoder.getstate()[0]
        try:
            text = decoder.decode(chunk, final=not following)
        except UnicodeError:
            if marked:
                raise not_text(path) from None
            decoder = codecs.getincrementaldecoder(_likeliest_code_page(chunk))("replace")
            text = decoder.decode(pending + chunk)
        yield text, not following


def _marked_encoding(start: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if encoding is None and start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return encoding


def _likeliest_code_page(data: bytes) -> str:
    """Code pages agree on digits, so the choice can change a name but never a number."""
    return max(
        _CODE_PAGES,
        key=lambda page: sum(map(data.decode(page, "replace").count, _SIGNS_OF_FORMULAE)),
    )


def _plain(text: str) -> str:
    if not text.isascii():
        for odd, plain in _INVISIBLE.items():
            text = text.replace(odd, plain)
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
