"""Text in scripts that Matplotlib's own font lacks, such as a file name in Chinese."""

from contextlib import suppress
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.ft2font import FT2Font


def legible(text: str) -> tuple[str, dict[str, Any]]:
    """The text, and the style that can show it. A letter that no font has becomes its code."""
    families, letters = [], []
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    for letter in text:
        if not (letter.isascii() or usual.get_char_index(ord(letter))):
            if family := _family_with(letter):
                families.append(family)
            else:
                letter = letter.encode("ascii", "backslashreplace").decode()
        letters.append(letter)
    # A font's bold face often has fewer letters.
    style = {"family": [*rcParams["font.family"], *dict.fromkeys(families)], "weight": "normal"}
    return "".join(letters), style if families else {}


@cache
def _family_with(letter: str) -> str | None:
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        # The Last Resort font has a box for every letter.
        if (
            font.style == "normal"
            and font.weight in (400, 500)
            and "lastresort" not in font.name.lower().replace(" ", "")
        ):
            with suppress(OSError, RuntimeError):  # the font was removed, or is damaged
                if FT2Font(font.fname).get_char_index(ord(letter)):
                    return font.name
    return None
