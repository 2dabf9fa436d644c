"""Units as files spell them, read with UDUNITS."""

import locale
import re

import numpy as np

# On import, cf-units fails to restore a locale that Python renames, such as C.UTF-8. So it is shown plain "C".
_numeric_locale = locale.setlocale(locale.LC_NUMERIC)
locale.setlocale(locale.LC_NUMERIC, "C")
try:
    import cf_units
finally:
    locale.setlocale(locale.LC_NUMERIC, _numeric_locale)

# Spellings that UDUNITS does not know, or reads as something else ("degree Celsius" is an angle times a temperature,
# "C" a coulomb and "mb" a millibarn). They are matched without case, spaces or underscores.
SPELLINGS = {
    r"(deg(ree)?s?\.?|°|º)?(c|celsius|celcius|centigrade)|℃": "degree_Celsius",
    r"(deg(ree)?s?\.?|°|º)?(k|kelvins?)": "K",
    r"(deg(ree)?s?\.?|°|º)?(f|fahrenheit)": "degree_Fahrenheit",
    r"psu|pss(-?78)?": "1e-3",
    r"mb": "mbar",
    r"kts?": "knot",
    r"gpm": "m",
    r"dimensionless|unitless|fraction|\(0-1\)": "1",
}


def parse(units: object) -> cf_units.Unit | None:
    """The unit that the text means, or None if it is missing or unknown."""
    if units is None:
        return None
    squeezed = re.sub(r"[\s_]", "", str(units)).lower()
    return _as_written(next((name for form, name in SPELLINGS.items() if re.fullmatch(form, squeezed)), str(units)))


def _as_written(text: str) -> cf_units.Unit | None:
    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def convertible(units: object, to: str) -> bool:
    unit = parse(units)
    # UDUNITS also converts a unit to its reciprocal, which is never what is meant here.
    return unit is not None and unit.is_convertible(to) and (unit / cf_units.Unit(to)).is_dimensionless()


def conversion(old: str | None, new: str | None) -> tuple[float, float]:
    """The scale and the offset that take values from the old units to the new. Missing units match any."""
    if not old or not new or old.strip().lower() == new.strip().lower() and None in (parse(old), parse(new)):
        return 1.0, 0.0
    source, target = parse(old), parse(new)
    if source is None or target is None or not convertible(old, str(target)):
        raise ValueError(
            f"Values in {old!r} cannot be converted to {new!r}. Check that this is the right variable; "
            f"if only its label is wrong, mend it with .assign_attrs(units={new!r})."
        )
    offset, one = source.convert(np.array([0.0, 1.0]), target)
    return float(f"{one - offset:.12g}"), float(f"{offset:.12g}")


def cf_attributes(units: str | None, *, difference: bool = False) -> dict[str, str]:
    """Attributes that state the units as CF asks, in the user's own spelling where that is valid."""
    if not units:
        return {}
    meant, written = parse(units), _as_written(units)
    if meant is None:
        return {"original_units": units}
    attrs = {"units": units if written is not None and written.is_convertible(meant) else str(meant)}
    if convertible(units, "K"):
        attrs["units_metadata"] = "temperature: difference" if difference else "temperature: on_scale"
    return attrs
