"""The many ways in which people type one name."""

import re
import unicodedata
from collections.abc import Callable, Iterable

from leastbias._support import checks
from leastbias.errors import InputError

MINUS_SIGNS = "−–—‐‑‒﹣－"

_SIGNS = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys("·⋅∙•×∗", "*") | dict.fromkeys("‖∣", "|")
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_BRACKETED = re.compile(r"[<⟨〈‹]([^<>⟨⟩〈〉‹›]+)[>⟩〉›]")
_MODULUS = re.compile(r"\|{1,2} ?([Jj]) ?\|{1,2} ?\^ ?(\d{1,4})(?![\d.^])")
_COMPONENT = re.compile(r"\b([Jj])_(?:([xyzXYZ])\b|\{([xyzXYZ])\})")
_BETWEEN_FACTORS = re.compile(r"(?<=[\w)]) +(?=[^\W\d])|(?<=\d) +(?=\d)|(?<=\)) +(?=[\d(])")


def tidy(text: str) -> str:
    """Return a name or formula in plain ASCII signs without spaces, keeping its case and meaning.

    `⟨H |J|²⟩` becomes `H*J2`.
    """
    text = _SUPERSCRIPT.sub(lambda power: f"^{power[0]} ", text)
    text = unicodedata.normalize("NFKC", text).translate(_SIGNS).replace("**", "^")
    text = " ".join(text.split())
    if inner := _BRACKETED.fullmatch(text):
        text = inner[1]
    text = re.sub(r"\^ ?\{ ?(\d+) ?\}", r"^\1 ", text)
    text = _COMPONENT.sub(r"\1\2\3", _MODULUS.sub(_squared_modulus, text))
    return _BETWEEN_FACTORS.sub("*", text).replace(" ", "")


def _squared_modulus(match: re.Match[str]) -> str:
    half, odd = divmod(int(match[2]), 2)
    if odd:
        return match[0]
    return f" {match[1]}2 " if half == 1 else f" {match[1]}2^{half} "


def match_name(text: str, names: Iterable[str]) -> str:
    """Return the one of `names` that `text` means: exactly, once tidied, or in another case."""
    names = list(names)
    forms: tuple[Callable[[str], str], ...] = (str, tidy, lambda name: tidy(name).casefold())
    for form in forms:
        wanted = form(text)
        found = list(dict.fromkeys(name for name in names if form(name) == wanted))
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{text!r} could be {' or '.join(map(repr, found))}; type it exactly")
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    raise InputError(f"{text!r} is not one of {listed}.{checks.suggestion(text, names)}")
