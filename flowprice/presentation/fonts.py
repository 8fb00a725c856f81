"""Glyphs for names in any script, where a file must carry its own."""

import logging
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from flowprice.presentation.formatting import shorten
from flowprice.presentation.style import FONT

_LONGEST_SPELLED = 24


def fit_fonts(figure: Figure) -> None:
    """Falls back on installed fonts, and spells out as code points what none has."""
    for text in figure.findobj(Text):
        if (content := text.get_text()).isascii():
            continue
        families = {letter: _family_with(letter) for letter in content}
        text.set_fontfamily([FONT, *sorted(set(filter(None, families.values())) - {FONT})])
        if not all(families.values()):
            spelled = [each if families[each] else ascii(each)[1:-1] for each in content]
            text.set_text(shorten(spelled, _LONGEST_SPELLED))
            _warn_once()


@cache
def _family_with(letter: str) -> str | None:
    return next((family for family in _families() if _has(family, letter)), None)


@cache
def _families() -> list[str]:
    """Matplotlib's last resort has a box for everything, and its TeX fonts misplace letters."""
    upright = {font.name for font in font_manager.fontManager.ttflist if font.style == "normal"}
    usable = {name for name in upright if not name.startswith(("Last Resort", "cm", "."))}
    return sorted(usable, key=lambda name: (name != FONT, "Sans" not in name, name))


def _has(family: str, letter: str) -> bool:
    try:
        path = font_manager.findfont(font_manager.FontProperties(family=[family]))
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):
        return False
    return bool(font.scalable and font.get_char_index(ord(letter)))


@cache
def _warn_once() -> None:
    logging.getLogger("flowprice").warning(
        "No font known to matplotlib has all the characters of some names, so those are drawn as "
        "code points. SVG figures and the page show them as they are."
    )
