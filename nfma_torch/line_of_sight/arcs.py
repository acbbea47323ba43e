"""The closed form for one user and one shared box: antennas on arcs of equal path length.

Everything is batched over users and differentiable; only discrete choices carry no gradient.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nfma_core.chunks import per_chunk
from nfma_core.users import outer_radius
from nfma_torch.geometry.lattices import ROW_GAP, densest
from nfma_torch.geometry.region import STRICTLY_FEASIBLE_M, Region, hull
from nfma_torch.line_of_sight.circles import Circles
from nfma_torch.line_of_sight.contours import slide_to_length
from nfma_torch.model.physics import Wavefront
from nfma_torch.tensors import pick

# In minimum spacings, where there is room: enough play to round to motor steps and to route,
# and with half-wavelength spacing still too close for grating lobes.
_ROOMY_PITCH = 1.5
_TRIAL_RADII = 48
# The closed form makes the paths as equal as it can. Down to this gain a search finds at most
# about 1% more. Below it, clumps a turn of phase apart can be far better.
TRUSTED_GAIN = 0.95
# Where an arc starts jumps with the heading. This keeps the jumps off the axes and diagonals,
# where users are often put.
_OFF_AXIS_RAD = 0.1
# Mirror images have equal variances. Left to rounding, the layout would flicker between them.
_TIE = 1 + 1e-6


class Arcs(NamedTuple):
    """The closed form for U users."""

    layouts: Tensor  # (U, M, 2), feasible
    on_lattice: Tensor  # (U,): the sites are fixed in the box, so they do not follow the user
    one_sided: Tensor  # (U,): two mirror images meet at this user, so there is no derivative


def may_be_beaten(layouts: Tensor, wavefront: Wavefront, edge: float) -> Tensor:
    """Which layouts (U, M, 2) may fall below `TRUSTED_GAIN` up to the offset `edge`, in rad/m.

    Since cos x >= 1 - x^2 / 2, the gain is at least 1 - F^2 var(paths) / 2.
    """
    users = Wavefront(wavefront.users.detach().reshape(-1, 3), wavefront.model)
    lengths = users.path_lengths(layouts.detach())
    variances = (lengths - lengths.mean(-1, keepdim=True)).square().mean(-1)
    return edge**2 * variances / 2 > 1 - TRUSTED_GAIN


def arc_layouts(region: Region, wavefront: Wavefront) -> Arcs:
    """For float64 users (..., 3), whose batch is flattened."""
    box, count = hull(region), region.antennas
    circles = Circles.of(wavefront, box)
    users = wavefront.users.reshape(-1, 3)
    lower, upper = region.bounds(users)
    # The margin covers the rounding of very large circles.
    spacing = region.min_spacing_m + 1e-9 * outer_radius(box)
    on_lattice = one_sided = users.new_zeros(len(users), dtype=torch.bool)
    if count == 1:
        return Arcs((lower + upper) / 2 + 0 * users[:, None, 1:], on_lattice, one_sided)

    # The circle through the middle moves smoothly with the user, so it is the first choice.
    ring = _ROOMY_PITCH * spacing / (2 * math.sin(math.pi / count))
    middle = circles.to_centre.norm(dim=-1, keepdim=True).clamp_min(ring)
    layouts, fits = _one_arc(circles, middle, count, spacing)
    if not fits.all():
        rest, one_sided = circles.only(~fits), ~fits & circles.on_mirror_line
        other, other_fits = _one_arc(rest, _roomiest_radius(rest), count, spacing)
        if not other_fits.all():
            crowded = users[~fits][~other_fits].split(per_chunk(4 * count))
            parts = [_several_arcs(region, Wavefront(u, wavefront.model), spacing) for u in crowded]
            several, on_rows = (torch.cat(part) for part in zip(*parts, strict=True))
            other = other.index_put((~other_fits,), several)
            on_lattice = on_lattice.masked_scatter(~fits.masked_scatter(~fits, other_fits), on_rows)
        layouts = layouts.index_put((~fits,), other)
    layouts = layouts.clamp(lower, upper)

    if wavefront.model == "fresnel":  # its contours are ellipses, close to the circles
        flat = Wavefront(users, "fresnel")
        common = flat.path_lengths(layouts).mean(-1, keepdim=True)
        slid = slide_to_length(flat, layouts, common, lower, upper)
        feasible = region.violation(slid.detach()) <= STRICTLY_FEASIBLE_M
        layouts = torch.where(feasible[:, None, None], slid, layouts)
        on_lattice = on_lattice & ~feasible
    return Arcs(layouts, on_lattice, one_sided)


def _one_arc(circles: Circles, radius: Tensor, count: int, spacing: float) -> tuple[Tensor, Tensor]:
    """Antennas evenly along the parts of one circle (U, 1) inside the box, and whether they fit."""
    first, length = (part[:, 0] for part in circles.arcs(radius))
    # Start in the quadrant that faces away from the box, so that no arc is cut in two.
    facing = ((circles.heading.detach() + _OFF_AXIS_RAD) // (math.pi / 2)).long()
    quadrants = facing + 2 + torch.arange(4, device=facing.device)
    first = first.gather(1, quadrants % 4) + quadrants.to(first.dtype) * (math.pi / 2)
    length = length.gather(1, quadrants % 4)

    ends = length.cumsum(1)
    total, empty = ends[:, -1:], length <= 0
    opening = first.masked_fill(empty, 100.0).amin(1, keepdim=True) + 2 * math.pi
    gap = opening - (first + length).masked_fill(empty, -100.0).amax(1, keepdim=True)
    widest = torch.minimum(total / (count - 1), (total + gap) / count)
    pitch = torch.minimum(widest, _angle_of_chord(_ROOMY_PITCH * spacing, radius))
    fits = (pitch >= _angle_of_chord(spacing, radius)) & (2 * radius >= spacing)

    places = torch.arange(count, dtype=pitch.dtype, device=pitch.device) - (count - 1) / 2
    along = total / 2 + places * pitch * (1 - 1e-12)
    quadrant = torch.searchsorted(ends.detach(), along.detach()).clamp_max(3)
    angles = along + (first + length - ends).gather(1, quadrant)
    return circles.points(radius, angles), fits[:, 0]


def _angle_of_chord(chord: float | Tensor, radius: Tensor) -> Tensor:
    return 2 * (chord / (2 * radius)).clamp_max(1 - 1e-15).asin()


def _roomiest_radius(circles: Circles) -> Tensor:
    """The radius with the longest arc in the box; it is often one through a corner or a tangent."""
    walls = circles.walls
    corners = torch.stack([walls, walls.roll(1, -1)], -1).norm(dim=-1)
    radii = torch.cat([circles.radii(_TRIAL_RADII), corners, walls.abs()], -1).clamp_min(1e-12)
    lengths = _arc_length(circles, radii)
    longest = lengths * _TIE >= lengths.amax(1, keepdim=True)
    return radii.gather(1, longest.byte().argmax(1, keepdim=True))


def _arc_length(circles: Circles, radii: Tensor) -> Tensor:
    return circles.arcs(radii)[1].sum(-1) * radii.clamp_min(0)


def _several_arcs(region: Region, wavefront: Wavefront, spacing: float) -> tuple[Tensor, Tensor]:
    """For more antennas than one arc holds: the M sites of most equal path on a few lattices.

    Also tells which users got sites that are fixed in the box.
    """
    count = region.antennas
    best = region.grid().to(wavefront.users).expand(len(wavefront.users), -1, -1)
    least = wavefront.path_lengths(best).var(-1, correction=0).detach()
    lower, upper = (corner[0] for corner in region.bounds(best))
    on_lattice = torch.ones_like(least, dtype=torch.bool)
    for sites, fixed in _lattices(region, Circles.of(wavefront, hull(region)), spacing):
        with torch.no_grad():
            inside = ((sites >= lower) & (sites <= upper)).all(-1)
            # A slight tilt, or rounding would pick the sites of a part-filled arc at random.
            tilt = torch.arange(sites.shape[1], device=sites.device).to(sites) * (1e-8 * spacing)
            chosen, variance = _most_equal(wavefront.path_lengths(sites) + tilt, inside, count)
        layout = pick(sites.expand(len(best), -1, -1), chosen.sort().values)
        better = variance * _TIE < least
        best = torch.where(better[:, None, None], layout, best)
        on_lattice, least = on_lattice.masked_fill(better, fixed), variance.where(better, least)
    return best, on_lattice


def _lattices(region: Region, circles: Circles, spacing: float) -> Iterator[tuple[Tensor, bool]]:
    """Sets of N >= M sites (U, N, 2) that keep the spacing, and whether they ignore the user."""
    count, most_sites = region.antennas, _most_sites(region)
    radius, length = _thinnest_band(circles, count, spacing)
    arcs = (count * spacing / length).ceil()
    # A wider pitch lets staggered arcs close up; these pitches fill a whole number of arcs.
    for rows in (arcs, arcs + 1, None):
        pitch = torch.full_like(radius, spacing) if rows is None else rows * length / count
        sites = _staggered_arcs(circles, radius, length, pitch, count, spacing, most_sites)
        if sites is not None and sites.shape[1] >= count:
            yield sites, False
    # Straight rows pack better than arcs where the band is thick beside its radius.
    sites = dense_sites(region).to(circles.foot)
    if len(sites) >= count:
        yield sites[None], True


def dense_sites(region: Region) -> Tensor:
    """A lattice (N, 2) over the shared box that keeps the spacing, as full as memory allows."""
    box, most_sites = hull(region), _most_sites(region)
    width, height = box[1] - box[0], box[3] - box[2]
    pitch_m = max(region.min_spacing_m, math.sqrt(width * height / most_sites))
    sites = densest(box, max(pitch_m, max(width, height) / most_sites))
    return sites.clamp(*(corner[0] for corner in region.bounds(sites)))


def _most_sites(region: Region) -> int:
    return 32 * region.antennas + 20_000


def _thinnest_band(circles: Circles, count: int, spacing: float) -> tuple[Tensor, Tensor]:
    """The middle radius of the band that holds M antennas in the least path; its arcs' length."""
    radii = circles.radii(_TRIAL_RADII)
    length = _arc_length(circles, radii).clamp_min(spacing)
    for _ in range(2):
        width = (count * spacing / length - 1).clamp_min(0) * ROW_GAP * spacing
        across = [_arc_length(circles, radii + share * width) for share in (-0.4, 0, 0.4)]
        length = torch.stack(across).mean(0).clamp_min(spacing)
    slope = radii / torch.hypot(radii, circles.height).clamp_min(1e-30)
    spread = slope.square() * ((count * spacing / length).square() - 1)
    best = spread.masked_fill(radii < width + spacing, torch.inf).argmin(1, keepdim=True)
    return radii.gather(1, best), length.gather(1, best)


def _staggered_arcs(
    circles: Circles,
    radius: Tensor,
    length: Tensor,
    pitch: Tensor,
    count: int,
    spacing: float,
    most_sites: int,
) -> Tensor | None:
    """Neighbouring arcs round `radius`, each shifted by half a pitch. None if too many sites."""
    pitch = pitch.clamp(spacing, math.sqrt(3) * spacing)
    gap = (spacing**2 - pitch.square() / 4).sqrt()
    rows = (count * pitch / length - 1e-6).ceil() + 2
    innermost = (radius - (rows - 1) / 2 * gap).clamp_min(pitch)
    step = _angle_of_chord(pitch, innermost)

    # Cover the angle under which the foot sees the box; a full turn if it stands inside.
    with torch.no_grad():
        sine = circles.half_diagonal / circles.to_centre.norm(dim=1, keepdim=True)
        view = torch.where(sine < 1, 2 * sine.asin() + 2 * step, 2 * math.pi)
        columns = (view.clamp_max(2 * math.pi) / step).floor()
    most_rows, most_columns = int(rows.max()), int(columns.max())
    if most_rows * most_columns > most_sites:
        return None
    index = torch.arange(most_rows * most_columns, device=radius.device)
    row, column = (index // most_columns).to(radius), (index % most_columns).to(radius)
    angles = circles.heading + (column - columns // 2 + row % 2 / 2) * step
    sites = circles.points(innermost + row * gap, angles)
    # Other users of the batch may need more sites; park this one's extras outside the box.
    return sites.masked_fill(((row >= rows) | (column >= columns))[..., None], 1e6)


def _most_equal(lengths: Tensor, usable: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` usable sites of least path variance (U, count), and that variance (U,)."""
    ordered, order = lengths.masked_fill(~usable, torch.inf).sort(-1)
    centred = (ordered - ordered[:, :1]).nan_to_num(0.0, 0.0, 0.0)

    def window_mean(values: Tensor) -> Tensor:
        sums = torch.nn.functional.pad(values.cumsum(-1), (1, 0))
        return (sums[:, count:] - sums[:, :-count]) / count

    variances = window_mean(centred.square()) - window_mean(centred).square()
    variances = variances.clamp_min(0).masked_fill(ordered[:, count - 1 :].isinf(), torch.inf)
    variance = variances.amin(-1, keepdim=True)
    first = (variances <= variance * _TIE).byte().argmax(-1, keepdim=True)
    return order.gather(1, first + torch.arange(count, device=lengths.device)), variance[:, 0]
