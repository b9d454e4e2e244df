"""Units as files and people spell them, turned into astropy's. Astropy is imported on first use."""

import functools
import math
import re
import warnings
from typing import Any

LONGEST_NAME = 100

_NO_UNIT = {"", "-", "--", "---", "1", "none", "null", "n/a", "nan", "unknown", "dimensionless"}
_NO_UNIT |= {"unitless", "nodim", "no unit", "no units", "redshift", "z"}
_WHOLE_NAMES = {
    r"(decimal[ _]?)?deg(ree)?s?|°|º|d+\.d+": "deg",
    r"rad(ian)?s?": "rad",
    r"arc[ _-]?min(ute)?s?|'": "arcmin",
    r'arc[ _-]?sec(ond)?s?|"': "arcsec",
    r"hour[ _]?angle|decimal[ _]?hours?|h+\.h+": "hourangle",
    r"h(ou)?rs?": "h",
    r"km ?(/ ?s(ec)?|[ .]?s\^?-1|ps|s)": "km / s",
    r"pixels?|px": "pix",
}
_SEXAGESIMAL = re.compile(r"[-+s]?([hd])\1?[: ]?m(?:m|in)?([: ]?ss?)?(\.[ms]+)?", re.IGNORECASE)
_PARSEC = re.compile(r"(?<![a-z])([cp]?)([kmg]?)pc(cm)?(?![a-z])", re.IGNORECASE)
_SUN = re.compile(r"(?<![a-z])(m_?\{?\\?(sun|sol(ar)?|odot)\}?|solmass)(?![a-z])", re.IGNORECASE)
_LITTLE_H = re.compile(r"(?<![A-Za-z])(little)?h(?![A-Za-z])")
_ROUND_LENGTHS = ("Gpc", "Mpc", "kpc", "pc", "AU", "km", "m", "cm")


def bare(text: str) -> str:
    """A unit's text without the brackets or quotes around it, and empty if it says "none"."""
    text = text.strip()
    if text.startswith("Angle["):  # as the Gaia archive writes them
        text = text.removeprefix("Angle")
    if len(text) > 1 and text[0] + text[-1] in ("[]", "()", '""', "''"):
        text = text[1:-1].strip() if not re.search(r"[\])]", text[1:-1]) else text
    return "" if text.lower() in _NO_UNIT else text


def sexagesimal_unit(text: str) -> str | None:
    """That of the first of the three parts, for a name such as "h:m:s"."""
    match = _SEXAGESIMAL.fullmatch(bare(text))
    return match and ("hourangle" if match[1].lower() == "h" else "deg")


def is_comoving(text: str) -> bool | None:
    """True for ckpc or yt's Mpccm, False for pkpc, and None where the name does not say."""
    match = _PARSEC.search(text)
    mark = match and ("c" if match[3] else match[1].lower())
    return mark == "c" if mark else None


@functools.lru_cache(maxsize=256)
def parse(text: str) -> Any:
    """The astropy unit that `text` means, or None."""
    from astropy import units

    if len(text) > LONGEST_NAME or re.search(r"(\*\*|\^|\d[-+])[({ +-]*\d{3}", text):
        return None  # astropy would work out 10**99999999999 in full
    spelled = next((x for y, x in _WHOLE_NAMES.items() if re.fullmatch(y, text, re.I)), text)
    spelled = _PARSEC.sub(lambda m: {"k": "k"}.get(m[2].lower(), m[2].upper()) + "pc", spelled)
    spelled = re.sub(r"\{([-+\d./]+)\}", r"(\1)", _SUN.sub("solMass", spelled))
    extra = []
    # Beside parsecs or suns h is the Hubble parameter; elsewhere it is an hour.
    if _LITTLE_H.search(spelled) and re.search("pc|solMass|littleh", spelled):
        spelled, extra = _LITTLE_H.sub("littleh", spelled), [little_h()]
    spelled = re.sub(r"(?<=[\d)])(?=[kMG]?pc|solMass)", " ", spelled)
    with warnings.catch_warnings(), units.add_enabled_units(extra):
        warnings.simplefilter("ignore")  # of styles that a standard discourages
        for style in ("generic", "cds"):
            try:
                return units.Unit(spelled, format=style)
            except (ValueError, TypeError, ArithmeticError):
                continue
    return None


def little_h() -> Any:
    """Astropy's unit for H0 / (100 km/s/Mpc)."""
    from astropy.cosmology.units import littleh

    return littleh


def power_of(base: str, unit: Any) -> float:
    """The exponent of one named unit within a composite one."""
    pairs = zip(getattr(unit, "bases", ()), getattr(unit, "powers", ()), strict=True)
    return float(sum(power for each, power in pairs if each.name == base))


def name_of(unit: Any) -> str:
    """How results spell an astropy unit."""
    return str(unit).replace(" / littleh", "/h").replace("littleh / ", "h/")


def rounded(unit: Any) -> Any:
    """kpc for 3.085678e21 cm, and so on: codes write such constants to only a few digits."""
    from astropy import units

    exponent = power_of("littleh", unit)
    h = little_h() ** exponent if exponent else units.one
    candidates = [*map(units.Unit, _ROUND_LENGTHS), units.km / units.s]
    if (unit / h).is_equivalent(units.solMass):
        decade = round(math.log10((unit / h).to(units.solMass)))
        candidates.append(units.Unit(10.0**decade * units.solMass))
    for each in candidates:
        if (unit / h).is_equivalent(each) and abs((unit / h).to(each) - 1) < 1e-3:
            return each * h if exponent else each
    return unit
