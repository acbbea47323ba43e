"""What a map's paths leave over, and where the map is uncertain."""

import math
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from nfma_core.documents import FROM_ARRAY, Metres, Number, Section, at_most
from nfma_core.rooms.paths import MAX_DELAY_S

MAX_SITES, MAX_TAPS = 1000, 1025
# Sites x taps of all users. Their file then has about 25 MB.
MAX_WEIGHTS = 1_000_000
LEAST_RIDGE = 1e-3  # below this, the weights cancel too far for single precision
MOST_LOSS_DB = 30
# The worst of many subcarriers loses about this many standard deviations of the array's error.
_DEVIATIONS = 2.0
_INDEPENDENT_ANTENNAS = 16  # more stand so close together that they share their errors


def _pair(site: tuple[float, ...]) -> tuple[float, ...]:
    if len(site) != 2:
        raise ValueError("give [y, z] in metres")
    return site


_Site = Annotated[tuple[Metres, ...], AfterValidator(_pair)]
_Delay = Annotated[Number, at_most(MAX_DELAY_S, "s", "nanoseconds", 1e-9)]
_Row = Annotated[
    tuple[Annotated[Number, Field(ge=-1e12, le=1e12)], ...],
    Field(min_length=1, max_length=MAX_TAPS),
]
_Weights = Annotated[tuple[_Row, ...], Field(min_length=1, max_length=MAX_SITES), FROM_ARRAY]


class Shadow(Section):
    """A disc in which the map is taken to be `loss_db` weaker, since a site contradicts it."""

    y_m: Metres
    z_m: Metres
    radius_m: Annotated[Metres, Field(ge=1e-6)]
    loss_db: Number = Field(ge=0, le=MOST_LOSS_DB)


class Interpolation(Section):
    """A diffuse field. With d_n the distance from site n, and fc the middle of the band::

        r(f) = sum over n and t of (re + j im)_nt sin(k d_n) / (k d_n)
               x exp(-j 2 pi (f - fc) (delay_s + t delay_step_s))

    `ridge` is the noise that the fit allowed for, over the field's power.
    """

    start_hz: Number = Field(gt=0, le=1e14)
    stop_hz: Number = Field(gt=0, le=1e14)
    ridge: Number = Field(ge=LEAST_RIDGE, le=1e6)
    delay_s: _Delay
    delay_step_s: Annotated[_Delay, Field(ge=0)]
    re: _Weights = Field(repr=False)
    im: _Weights = Field(repr=False)

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        if self.stop_hz < self.start_hz:
            raise ValueError("stop_hz is below start_hz; swap them")
        if len(self.re) != len(self.im) or len(set(map(len, self.re + self.im))) > 1:
            raise ValueError("re and im must have the same number of rows, all equally long")
        return self


class Remainder(Section):
    """What a map knows beside its paths. The channel is then this cautious estimate::

        h(p, f) = trust(p) (paths(p, f) + r(p, f))
        r(p, f) = sum over n, t of (re + j im)[n, t] sinc(k d_n) exp(-j 2 pi (f - fc) tau_t)
        trust   = (1 - 2 u sqrt(v / min(M, 16))) x shadow / (1 + max(d / gap_m - 1, 0)^2)

    Here sinc(x) is sin(x) / x, d_n the distance to site n, d the least of those, and tau_t is the
    interpolation's `delay_s` + t `delay_step_s`. u is `uncertainty_db` as an amplitude, and v the
    fraction of a diffuse field's power at fc that the sites leave open; without an interpolation, v
    is 1. `shadow` is the level of the deepest disc, which fades over a quarter of its radius. Trust
    never falls below -30 dB.

    Under a wander, r fades by sinc of the step and is left out from a wavelength on. Places and a
    turn are refused, and with an interpolation so are a pattern and another band.

    Attributes:
        uncertainty_db: The map's error over its mean power, where no site lessens it.
        gap_m: A position that is further than this from every site counts as not measured.
        sites_m: The measured `[y, z]` in metres, shape (N, 2).
        shadows: Where sites contradict the map.
        interpolation: What the paths leave over, with a row for each site.
    """

    uncertainty_db: Number = Field(ge=-300, le=60)
    gap_m: Annotated[Metres, Field(ge=1e-6)]
    sites_m: Annotated[tuple[_Site, ...], Field(min_length=1, max_length=MAX_SITES), FROM_ARRAY] = (
        Field(repr=False)
    )
    shadows: Annotated[tuple[Shadow, ...], Field(max_length=MAX_SITES)] | None = None
    interpolation: Interpolation | None = None

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        if self.interpolation and len(self.interpolation.re) != len(self.sites_m):
            raise ValueError(
                f"interpolation.re has {len(self.interpolation.re)} rows for {len(self.sites_m)} "
                "sites_m; give one for each"
            )
        return self


def caution(antennas: int) -> float:
    """The fraction of its worst gain that an array loses, over the map's relative RMS error."""
    return _DEVIATIONS / math.sqrt(min(antennas, _INDEPENDENT_ANTENNAS))
