"""Move one antenna at a time to a better site, in every layout of a batch at once."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nfma_torch.model.physics import phasor
from nfma_torch.search.landscape import Landscape
from nfma_torch.search.table import TILE, SiteTable
from nfma_torch.tensors import pick

# Soft, since a whole antenna is no small change: a sharp gradient would see one dip alone.
RANKING_SHARPNESS = 7.0
_SCORING_SHARPNESS = 20.0  # a little softer than the descent that follows
_FIXED_SHARPNESS = 60.0  # in its place, where no descent can mend the dips
_TRIED = 8  # of the table's sites, which are scored exactly
_NOISE = 0.5  # of the best site's benefit: any site that is half as good has a chance
# Of the spacing; descent removes the rest of an overlap. Only in a shared box can it remove much,
# since the walls of separate boxes can jam the antennas.
BLOCKING, _LOOSE_BLOCKING = 0.95, 0.85
BARRED = 1e6  # more than any cost


def contributions_of(landscape: Landscape, settings: Tensor) -> Tensor:
    """Each antenna's part of the fields: (U, S, K, M, X)."""
    positions, phases = landscape.problem.split(settings)
    parts = landscape.problem.contributions(positions, landscape.subcarriers) * landscape.cables
    return parts if phases is None else parts * phasor(phases)[..., None]


def gradient_at(landscape: Landscape, fields: Tensor, sharpness: float) -> Tensor:
    """g, where a change d of the fields (U, S, K, X) lowers the cost by Re(sum of g d)."""
    with torch.enable_grad():
        leaf = fields.detach().requires_grad_()
        cost = landscape.cost(landscape.problem.terms_of_sum(leaf), sharpness)
        (slope,) = torch.autograd.grad(cost.sum(), leaf)
    return -slope.conj()


def move_by_table(
    landscape: Landscape,
    table: SiteTable,
    settings: Tensor,
    order: Sequence[int],
    removed: int = 0,
    generator: torch.Generator | None = None,
    target: Tensor | None = None,
) -> Tensor:
    """Give the antennas in `order` a turn each.

    The cost's gradient ranks all sites, and gives each its phases; the best few are then scored
    exactly. The first `removed` antennas are taken out beforehand. With a `generator` they must
    go elsewhere, and noise is added to their ranking. A `target` field (U, S, K, X) is added
    during these moves, and draws the antennas into phase with it.
    """
    problem, settings = landscape.problem, settings.clone()
    parts, is_loose = contributions_of(landscape, settings), table.sites.shape[1] == 1
    sharpness = _FIXED_SHARPNESS if landscape.fixed else _SCORING_SHARPNESS
    blocking = _LOOSE_BLOCKING if is_loose and not landscape.fixed else BLOCKING
    site_y, site_z = (part.contiguous() for part in table.sites[:, None].unbind(-1))

    def blocked_by(antenna: int, boxes: slice = slice(None)) -> Tensor:
        y, z = settings[:, :, antenna, :2, None, None].unbind(2)
        squares = (site_y[:, :, boxes] - y).square_().addcmul_(*[site_z[:, :, boxes] - z] * 2)
        return squares.lt_((blocking * problem.region.min_spacing_m) ** 2)

    away = list(order[:removed])
    parts[:, :, :, away] = 0
    fields = parts.sum(3) if target is None else parts.sum(3) + target
    blockers = settings.new_zeros(*settings.shape[:2], *site_y.shape[2:])  # of each site
    for antenna in set(range(settings.shape[2])) - set(away) if landscape.collides else ():
        blockers += blocked_by(antenna)

    for turn, antenna in enumerate(order):
        box, cable = table.box_of[antenna], landscape.cables[antenna]
        rest = fields - parts[:, :, :, antenna]
        # From half to twice the usual, since no one sharpness suits every channel.
        varied = 4 ** float(torch.rand((), generator=generator) - 0.5) if generator else 1
        gradients = gradient_at(landscape, rest, RANKING_SHARPNESS * landscape.softening * varied)
        scores = table.benefits(gradients * cable, box, problem.beams.has_free_phases)
        if turn < removed and generator:
            # Each layout gets another window on one row, since random numbers are slow.
            noise = torch.rand(sum(scores.shape[1:]) - 1, generator=generator).to(scores)
            noise = noise.unfold(0, scores.shape[-1], 1)
            scores.addcmul_(scores.abs().amax(-1, keepdim=True), noise, value=_NOISE)
            scores.sub_(blocked_by(antenna, slice(box, box + 1))[:, :, 0], alpha=BARRED)
        if landscape.collides:
            if turn >= removed:
                blockers -= blocked_by(antenna)
            scores.sub_(blockers[:, :, box], alpha=BARRED)
        if landscape.travel:
            scores -= landscape.travel_cost(table.sites[:, None, box], antenna)
        scores, index = _best_of_tiles(scores)

        options = _rows(table.contributions[:, box], index) * cable
        places = _rows(table.sites[:, box], index)
        if problem.free_phases:
            phases = -(options * gradients[:, :, None]).sum(-1).angle()
            options, places = options * phasor(phases)[..., None], torch.cat([places, phases], -1)
        options = torch.cat([options, parts[:, :, None, :, antenna]], 2)
        places = torch.cat([places, settings[:, :, None, antenna]], 2)
        terms = problem.terms_of_sum(rest[:, :, None] + options)
        costs = landscape.cost(terms, sharpness * landscape.softening)
        costs[..., :-1] += BARRED * (scores < -BARRED / 2)
        costs[..., -1] += BARRED / 2 * (turn < removed)
        if landscape.travel:
            costs += landscape.travel_cost(places[..., :2], antenna)

        chosen = costs.argmin(-1, keepdim=True)
        settings[:, :, antenna] = pick(places, chosen)[:, :, 0]
        parts[:, :, :, antenna] = pick(options, chosen)[:, :, 0]
        fields = rest + parts[:, :, :, antenna]
        if landscape.collides:
            blockers += blocked_by(antenna)
    return settings


def move_by_sampling(
    landscape: Landscape,
    settings: Tensor,
    order: Sequence[int],
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Without a table: each antenna in `order` leaves for the best of `count` random sites.

    Half of them are where an antenna of another layout stands, since good sites suit many.
    """
    region, (_, layouts, antennas, _) = landscape.problem.region, settings.shape
    lower, upper = region.bounds(settings)
    for antenna in order:
        trials = settings[:, :, None].repeat(1, 1, count, 1, 1)
        others = torch.randint(layouts * antennas, (layouts, count), generator=generator)
        taken = settings[..., :2].flatten(1, 2)[:, others]
        is_usable = (taken == taken.clamp(lower[antenna], upper[antenna])).all(-1, keepdim=True)
        is_usable[:, :, ::2] = False
        fresh = torch.rand((layouts, count, 2), generator=generator).to(settings)
        points = taken.where(is_usable, lower[antenna].lerp(upper[antenna], fresh))
        trials[:, :, :, antenna, :2] = points
        costs = landscape.cost(landscape.terms(trials.flatten(1, 2)), _SCORING_SHARPNESS)
        gaps = torch.cdist(points, settings[..., :2]).amin(-1)
        costs = costs.view_as(gaps) + BARRED * (gaps < BLOCKING * region.min_spacing_m)
        settings = pick(trials, costs.argmin(-1, keepdim=True))[:, :, 0]
    return settings


def _best_of_tiles(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The highest scores (U, S, T) and their sites, with no two from one tile."""
    tile = TILE if scores.shape[-1] % TILE == 0 and scores.shape[-1] > TILE * _TRIED else 1
    tops = torch.nn.functional.max_pool1d(scores, tile)
    tops, tiles = tops.topk(min(_TRIED, tops.shape[-1]))
    return tops, tiles * tile + pick(scores.unflatten(-1, (-1, tile)), tiles).argmax(-1)


def _rows(values: Tensor, index: Tensor) -> Tensor:
    """(U, N, ...) at the sites (U, S, T) -> (U, S, T, ...)."""
    return values[torch.arange(len(values), device=values.device)[:, None, None], index]
