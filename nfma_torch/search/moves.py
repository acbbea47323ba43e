"""Move one antenna at a time to its best site, in every layout of a batch at once."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nfma_torch.model.physics import phasor
from nfma_torch.search.landscape import Landscape, Tether
from nfma_torch.search.table import TILE, SiteTable
from nfma_torch.tensors import pick

# Soft, since a whole antenna is no small change: a sharp gradient would see one dip alone.
RANKING_SHARPNESS = 7.0
_SCORING_SHARPNESS = 20.0
_TRIED = 8  # sites that are scored exactly
_BLOCKING = 0.98  # of the spacing; descent removes the rest of an overlap
_BARRED = 1e6  # more than any cost


def move_antennas(
    landscape: Landscape,
    table: SiteTable,
    settings: Tensor,
    order: Sequence[int],
    lifted: int = 0,
    generator: torch.Generator | None = None,
    tether: Tether | None = None,
    guide: Tensor | None = None,
) -> Tensor:
    """Give the antennas in `order` a turn each.

    The cost's gradient ranks all sites, and gives each its phases; the best few are then scored
    exactly. The first `lifted` antennas are taken out beforehand. With a `generator` they
    must go elsewhere, and their ranking is blurred by up to the best site's worth. A `guide`
    (U, S, K, X) joins the fields during these moves, and draws the antennas into step with it.
    """
    settings, parts = settings.clone(), landscape.parts(settings)
    is_free, spacing = (
        landscape.problem.beams.has_free_phases,
        landscape.problem.region.min_spacing_m,
    )
    site_y, site_z = (part.contiguous() for part in table.sites[:, None].unbind(-1))

    def squared_distances(points: Tensor, box: slice) -> Tensor:
        y, z = points[..., :1, None], points[..., 1:2, None]
        return ((site_y[:, :, box] - y).square_()).addcmul_(*[site_z[:, :, box] - z] * 2)

    def blocked_by(antenna: int, boxes: slice = slice(None)) -> Tensor:
        near = squared_distances(settings[:, :, antenna], boxes) < (_BLOCKING * spacing) ** 2
        return near.to(settings.dtype)

    away = list(order[:lifted])
    parts[:, :, :, away] = 0
    # How many antennas stand too near to each site.
    fields, crowd = parts.sum(3), settings.new_zeros(*settings.shape[:2], *site_y.shape[2:])
    fields = fields if guide is None else fields + guide
    for antenna in set(range(settings.shape[2])) - set(away) if landscape.collides else ():
        crowd += blocked_by(antenna)

    for turn, antenna in enumerate(order):
        box, cable = table.box_of[antenna], landscape.cables[antenna]
        rest = fields - parts[:, :, :, antenna]
        pulls = landscape.pull(rest, RANKING_SHARPNESS)
        scores = table.worth(pulls * cable, box, is_free)
        if turn < lifted and generator:
            draws = torch.rand(scores.shape[1:], generator=generator).to(scores)
            scores.addcmul_(scores.abs().amax(-1, keepdim=True), draws)
            scores.sub_(blocked_by(antenna, slice(box, box + 1))[:, :, 0], alpha=_BARRED)
        if landscape.collides:
            if turn >= lifted:
                crowd -= blocked_by(antenna)
            scores.sub_(crowd[:, :, box], alpha=_BARRED)
        if tether:
            away_from = squared_distances(tether.anchors[antenna], slice(box, box + 1))[:, :, 0]
            scores -= tether.weights[:, None] * away_from
        scores, index = _best_of_tiles(scores)

        options = _rows(table.shares[:, box], index) * cable
        places = _rows(table.sites[:, box], index)
        if is_free:
            phases = -(options * pulls[:, :, None]).sum(-1).angle()
            options, places = options * phasor(phases)[..., None], torch.cat([places, phases], -1)
        options = torch.cat([options, parts[:, :, None, :, antenna]], 2)
        places = torch.cat([places, settings[:, :, None, antenna]], 2)
        costs = landscape.cost(rest[:, :, None] + options, _SCORING_SHARPNESS)
        costs[..., :-1] += _BARRED * (scores < -_BARRED / 2)
        costs[..., -1] += _BARRED / 2 * (turn < lifted)
        if tether:
            moves = places[..., :2] - tether.anchors[antenna]
            costs += tether.weights[:, None] * moves.square().sum(-1)

        chosen = costs.argmin(-1, keepdim=True)
        settings[:, :, antenna] = pick(places, chosen)[:, :, 0]
        parts[:, :, :, antenna] = pick(options, chosen)[:, :, 0]
        fields = rest + parts[:, :, :, antenna]
        if landscape.collides:
            crowd += blocked_by(antenna)
    return settings


def _best_of_tiles(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The highest scores (U, S, T) and their sites, with no two from one tile."""
    tile = TILE if scores.shape[-1] % TILE == 0 and scores.shape[-1] > TILE * _TRIED else 1
    tops, within = scores.unflatten(-1, (-1, tile)).max(-1)
    tops, tiles = tops.topk(min(_TRIED, tops.shape[-1]))
    return tops, tiles * tile + within.gather(-1, tiles)


def _rows(values: Tensor, index: Tensor) -> Tensor:
    """(U, N, ...) at the sites (U, S, T) -> (U, S, T, ...)."""
    return values[torch.arange(len(values), device=values.device)[:, None, None], index]
