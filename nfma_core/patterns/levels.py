"""Tell from the titles of a pattern's columns what they hold, and turn them into one gain."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from nfma_core.errors import InputError
from nfma_core.rooms.paths import Floats
from nfma_core.units import normalise

# A level's title is made of these words alone, which leaves out phases and axial ratios.
_WORDS = re.compile(
    r"total|tot|abs(?:olute)?|pol(?:ar)?|measured|simulated|antenna|element|pattern|value|in|_"
    r"|(?P<realised>reali[sz]ed_?gain|grlz)|(?P<gain>gain|g(?=_|theta|phi))|(?P<directivity>dir(?:ectivity)?)"
    r"|(?P<normalised>norm(?:ali[sz]ed?)?|relative)"
    r"|(?P<db>log_?mag|db(?:[12]0|i[cl]?|m|w|u?v(?:_m)?)?)|(?P<volts>[kmun]?v_m|[kmun]v)"
    r"|(?P<complex>(?<![a-z])(?:re|im|real|imag)(?![a-z]))"
    r"|(?P<part>theta|phi|[lr]hcp|left|right|hor(?:iz(?:ontal)?)?|ver(?:t(?:ical?)?)?|cross|co|cx"
    r"|(?<![a-z])[hvx])"
    r"|(?P<power>power|eirp|rssi|w_m2|m?w|(?<![a-z])p(?![a-z]))|(?P<linear>lin(?:ear)?)"
    r"|(?P<amplitude>amp(?:litude)?|mag(?:nitude)?|level|s21|s12)|(?P<field>field|r?e)"
    r"|(?P<other>.)"
)
# Of several quantities the first is taken: realised gain is what reaches the radio.
_QUANTITIES = ("realised", "gain", "directivity", "field", "volts", "power", "amplitude", "db")
_GAINS = frozenset(_QUANTITIES[:3])
_PAIRS = ("theta|phi", "h.*|v.*", "l.*|r.*", "co|c[rx].*|x")
_VOLTS = {"k": 1e3, "v": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9}
# HFSS's own names, an empty unit, and magnitudes are linear unless they say dB.
_LINEAR = re.compile(r"(Gain|Dir)[A-Z]|\[\s*\]|(?i:abs|mag|lin)")


def _words(title: str) -> dict[str, str]:
    plain = normalise(re.sub(r"\[\s*(\w?V)\s*\]", r" \1/m", title))
    plain = plain.replace("\N{GREEK SMALL LETTER THETA}", "theta")
    plain = plain.replace("\N{GREEK SMALL LETTER PHI}", "phi")
    return {word.lastgroup: word[0] for word in _WORDS.finditer(plain) if word.lastgroup}


def level_titles(titles: Iterable[str]) -> list[str]:
    """The one column with the total of the best quantity, or else those whose powers add to it."""
    kinds: dict[tuple[bool, int, bool, bool], dict[str, dict[str, str]]] = {}
    for title in titles:
        words = _words(title)
        ranks = [rank for rank, name in enumerate(_QUANTITIES) if name in words]
        if ranks and "other" not in words:
            is_own = normalise(title) in ("gain_db", "gain_dbi")
            kind = not is_own, ranks[0], "complex" in words, "db" not in words
            kinds.setdefault(kind, {})[title] = words
    if not kinds:
        raise InputError("has no column of gain or field; name one such as gain_db")
    choices = [_whole(kinds[kind]) for kind in sorted(kinds)]
    return min(choices, key=lambda titles: bool(lone_polarisation(titles)))


def _whole(columns: dict[str, dict[str, str]]) -> list[str]:
    """Of the columns of one quantity, its total, or else one pair of polarisations."""
    for parts in ("", *_PAIRS):
        found = {
            (words.get("part"), words.get("complex")): title
            for title, words in reversed(columns.items())
            if re.fullmatch(parts, words.get("part", ""))
        }
        if found:
            break
    return list(found.values())


def lone_polarisation(titles: list[str]) -> str | None:
    """The polarisation that these columns hold without its partner, unless it is the main one."""
    parts = {_words(title).get("part", "co") for title in titles}
    return parts.pop() if len(parts) == 1 and parts != {"co"} else None


def is_gain(title: str) -> bool:
    """Whether the level is against an isotropic antenna."""
    words = _words(title)
    is_dbi = words.get("db", "").startswith("dbi")
    return (is_dbi or not _GAINS.isdisjoint(words)) and "normalised" not in words


def total_power(columns: Mapping[str, Floats]) -> Floats:
    """The sum of the columns as linear powers."""
    has_negatives = any((values < 0).any() for values in columns.values())
    powers = []
    for title, values in columns.items():
        words = _words(title)
        is_field = _GAINS.isdisjoint(words) and "power" not in words
        exponent = 2 if is_field else 1
        if "db" in words or (has_negatives and "complex" not in words):
            # HFSS's dB10 and dB20 apply their factor to any quantity.
            factor = {"db10": 10, "db20": 20}.get(words.get("db", ""), 10 * exponent)
            powers.append(10 ** (values * exponent / factor))
        elif (
            _LINEAR.search(title)
            or words.keys() & {"field", "volts", "complex"}
            or words.get("power", "").endswith("w")
        ):
            powers.append((values * _VOLTS[words.get("volts", "v")[0]]) ** exponent)
        else:
            raise InputError(
                f"the column {title!r} names no unit and has no value below 0, so it may be "
                "linear or in dB; call it gain_db or gain_dbi, or gain_linear"
            )
    return np.sum(powers, axis=0)  # type: ignore[no-any-return]
