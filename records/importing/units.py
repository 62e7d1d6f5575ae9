"""Recognizes units in names. It converts none but those of time."""

import re

SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
}
_BASE = (
    r"(?:[kmcuμn]?(?:v|a|n|m|g|s|hz|w|j|pa|l|mol|ohm|ω|t)|n[.·*]?m?m|(?:milli|micro)?volts?|deg(?:rees?)?|°[cf]?"
    r"|rad(?:ians?)?|% ?(?:mvc|bw)?|counts?|lsb|adc|a\.?u\.?|bits?|lbf?|kgf|mmhg|cmh2o|bpm|min|h|newtons?)"
)
_UNIT = re.compile(rf"{_BASE}(?:\^?[2²])?(?:[/.·*]{_BASE}(?:\^?[2²])?)*")
# Not "_L", "_A" or "_m", which are more often a side or a label.
_ENDING = re.compile(r".+_([muµμn]V|V|mA|[mk]?N|Nm|[uµμ]M|deg|rad|mm|cm|Hz|us|ms|s)")
_TIME = r"(?:(?:elapsed|relative|rel)[ _]?)?(?:t|times?|time[ _]?stamps?|zeit|temps|tiempo|tempo|tijd)"


def is_unit(text: str) -> bool:
    folded = text.casefold()
    return len(text) < 24 and (folded in SECONDS or bool(_UNIT.fullmatch(folded)))


def unit_in_name(name: str) -> str:
    found = _ENDING.fullmatch(name)
    return found[1] if found else ""


def time_scale(name: str, unit: str = "") -> float | None:
    """Seconds per unit if the name is that of a time axis, 0 if its unit is not stated, else None."""
    name, unit = name.casefold().strip(), unit.casefold()
    if found := re.fullmatch(rf"{_TIME}(?:(?:[ _/,]+(?:in )?|(?<=time))(\w+))?", name):
        if found[1] and found[1] not in SECONDS:
            return None
        unit = unit or found[1] or ""
        return SECONDS.get(unit) if unit else 0.0
    if name == "x" or name.endswith("time series"):
        return SECONDS.get(unit)
    return SECONDS.get(name) if len(name) > 2 and name != "min" else None
