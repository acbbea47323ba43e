"""Starts for one shared box in which no arc fits: the best M sites of a dense lattice.

The best layouts there are clumps about a turn of phase apart. Descent finds them slowly, since
antennas cannot pass each other. Choosing sites has no such barrier, and always keeps the spacing.
With a batch of users (U, 1, 1, 3), layouts are (U, S, M, 2); otherwise (S, M, 2).
"""

import math

import torch
from torch import Tensor

from nfma_torch.line_of_sight.arcs import dense_sites
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.tensors import pick

# A layout that reaches past so many sites would be mostly gaps, which do not pay.
_SITES_PER_ANTENNA = 12
# Past this, sites of nearly equal path are taken in groups, so the cost stops growing with M.
_MOST_GROUPS = 4096
_FREQUENCIES_PER_TURN, _MOST_FREQUENCIES = 6, 256
_FRANK_WOLFE_STEPS, _SWAPS = 150, 40
# Of the soft minimum over frequency, in units of the mean gain. It tightens step by step.
_SOFT, _SHARP = 10.0, 100.0
_SWAP_CANDIDATES = 8  # of the sites to leave, and of those to take
_TABU_SWAPS = 4  # a swap is not undone sooner, which lets the search leave a local optimum


def best_sites(
    problem: LineOfSight, around: Tensor, generator: torch.Generator, count: int
) -> Tensor:
    """`count` feasible layouts of high worst gain, near in path to the layout `around`.

    `around` is (..., 1, M, 2). It is returned alone if the lattice leaves no choice.
    """
    antennas, sites = problem.region.antennas, dense_sites(problem.region).to(around)
    usable = min(len(sites), _SITES_PER_ANTENNA * antennas)
    size = math.ceil(usable / _MOST_GROUPS)
    groups, wanted = usable // size, math.ceil(antennas / size)
    if groups <= wanted:
        return around
    lengths = (
        problem.path_lengths(sites[None]) - problem.path_lengths(around).mean(-1, keepdim=True)
    )[..., 0, :]
    nearest = lengths.abs().topk(groups * size, largest=False).indices
    lengths, order = lengths.gather(-1, nearest).sort(-1)
    members = nearest.gather(-1, order).unflatten(-1, (groups, size))

    table = _fields(problem, lengths[..., 0, :].unflatten(-1, (groups, size))) / wanted
    taken = _swap(table, _rounded(_fractions(table, wanted, generator, count), wanted), wanted)
    chosen = pick(members, taken.topk(wanted).indices.sort().values)
    return sites[chosen.flatten(-2)[..., :antennas]]


def _fields(problem: LineOfSight, lengths: Tensor) -> Tensor:
    """What each group adds to the field: rising paths (..., N, size) -> (..., N, 2 F).

    The real parts come first.
    """
    turns = problem.edge * float((lengths[..., -1, -1] - lengths[..., 0, 0]).max()) / math.pi
    frequencies = min(int(_FREQUENCIES_PER_TURN * turns) + 1, _MOST_FREQUENCIES)
    offsets = problem.upper_offsets.flip(0)[:: max(1, len(problem.upper_offsets) // frequencies)]
    fields = lengths.new_zeros(())
    for one in lengths.split(1, -1):
        fields = fields + torch.cat([(one * offsets).cos(), (one * offsets).sin()], -1)
    # float32 is twice as fast, and these fields only rank the sites.
    return (fields / lengths.shape[-1]).float()


def _fractions(table: Tensor, wanted: int, generator: torch.Generator, count: int) -> Tensor:
    """How much of each site to take if parts were allowed, by Frank-Wolfe: (..., count, N)."""
    sites = table.shape[-2]
    draws = torch.rand((count, sites + 2), generator=generator, dtype=table.dtype).to(table)
    # Each start is a random patch of sites, from tightly packed to spread over all.
    middle, width = draws[:, :1], (wanted / sites) ** draws[:, 1:2]
    places = torch.linspace(0, 1, sites, dtype=table.dtype, device=table.device)
    fractions = _highest(draws[:, 2:] - (places - middle).abs() / width, wanted)
    for step in range(_FRANK_WOLFE_STEPS):
        sharpness = _SOFT * (_SHARP / _SOFT) ** (step / _FRANK_WOLFE_STEPS)
        best = _highest(_worth(table, fractions @ table, sharpness), wanted)
        # The usual 2 / (step + 2) would forget the start at once.
        fractions = fractions + (best - fractions) * (2 / (step + 6))
    return fractions


def _rounded(fractions: Tensor, wanted: int) -> Tensor:
    """Whole sites, by carrying each one's remainder to the next, which is nearest in path."""
    passed = torch.nn.functional.pad((fractions.cumsum(-1) + 0.5).floor(), (1, 0))
    return _highest(passed.diff(dim=-1) + fractions / 2, wanted)


def _swap(table: Tensor, taken: Tensor, wanted: int) -> Tensor:
    """The best choice (..., S, N) met while one site at a time is exchanged for another."""
    options, rows = min(_SWAP_CANDIDATES, wanted, table.shape[-2] - wanted), table[..., None, :, :]
    best, highest = taken, _gains(taken @ table).amin(-1, keepdim=True)
    free_from = torch.zeros_like(taken)
    for step in range(_SWAPS):
        fields = taken @ table
        # A site's worth is below 1 in size, so these terms rank before it.
        worth, tabu = _worth(table, fields, 2 * _SOFT), 2 * (free_from > step)
        leaving = (8 * taken - tabu - worth).topk(options).indices
        entering = (worth - tabu - 8 * taken).topk(options).indices
        changes = pick(rows, entering)[..., None, :, :] - pick(rows, leaving)[..., None, :]
        gains = _gains(fields[..., None, :] + changes.flatten(-3, -2))
        losses = (-_SHARP / 2 * gains / gains.mean((-2, -1), keepdim=True)).logsumexp(-1)
        which = losses.argmin(-1, keepdim=True)
        left, entered = leaving.gather(-1, which // options), entering.gather(-1, which % options)
        taken = taken.scatter(-1, left, 0.0).scatter(-1, entered, 1.0)
        free_from = free_from.scatter(-1, torch.cat([left, entered], -1), step + _TABU_SWAPS)
        worst = gains.amin(-1).gather(-1, which)
        best, highest = taken.where(worst > highest, best), torch.maximum(worst, highest)
    return best


def _worth(table: Tensor, fields: Tensor, sharpness: float) -> Tensor:
    """The slope of the soft minimum of the gain in each site's fraction: (..., S, N)."""
    gains = _gains(fields)
    weights = (-sharpness * gains / gains.mean(-1, keepdim=True)).softmax(-1) / gains
    return (fields * weights.tile(2)) @ table.mT


def _gains(fields: Tensor) -> Tensor:
    real, imaginary = fields.chunk(2, -1)
    return (real * real + imaginary * imaginary).sqrt().clamp_min(1e-9)


def _highest(scores: Tensor, count: int) -> Tensor:
    """1 at the `count` highest scores of the last axis, and 0 elsewhere."""
    return torch.zeros_like(scores).scatter_(-1, scores.topk(count, sorted=False).indices, 1.0)
