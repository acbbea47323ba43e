"""The general search: all antennas at once, many starts in one batch, on a tightening soft minimum.

With a batch of users (U, 1, K, 3), layouts are (U, S, M, 2); otherwise (S, M, 2).
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from nfma_torch.geometry.descent import descend
from nfma_torch.geometry.region import diagonal, has_one_box, separate
from nfma_torch.geometry.spacing import overlap
from nfma_torch.line_of_sight.problem import LineOfSight
from nfma_torch.line_of_sight.sites import best_sites
from nfma_torch.line_of_sight.starts import Starts
from nfma_torch.model.physics import phasor
from nfma_torch.solvers.goals import Goal, Losses
from nfma_torch.tensors import distinct_lowest, pick


class Tightness(NamedTuple):
    sharpness: float  # of the soft minimum
    stiffness: float | Tensor  # of the penalty on overlap
    density: float  # frequencies for each turn of the gain curve
    steps: int
    share: float = 1.0  # of the layouts that those frequencies must suit


LOOSE = Tightness(sharpness=10, stiffness=80, density=2, steps=24, share=0.7)
FIRM = Tightness(sharpness=60, stiffness=200, density=5, steps=40)
TIGHT = Tightness(sharpness=600, stiffness=3000, density=16, steps=64)

_POOL = 4  # starts that are scored for each one that is followed
_SOFTENING = 12  # from one third of the starts to the next; the softest barely feel the spacing
_FINALISTS = 4
_SITE_STARTS = 32
_RIGID_STEPS = 16
_SAME_COST = 5e-4


class Generation(NamedTuple):
    finalists: Tensor
    reached: float  # about the objective of the best
    gain: float  # of the best over its parents, as a fraction
    agreement: int  # how many layouts ended at the best one's cost


class Search:
    def __init__(
        self, problem: LineOfSight, goal: Goal, generator: torch.Generator, population: int
    ) -> None:
        self._problem, self._goal, self._population = problem, goal, population
        self._starts, self._generator = Starts(problem, generator), generator

    def fresh_starts(self, count: int) -> Tensor:
        """About `count` starts: the most promising few of each family."""
        starts, each = self._starts, max(1, count // 3)
        pools = [starts.common_length(_POOL * each), starts.common_phase(_POOL * each)]
        if starts.can_collide:
            pools = [torch.cat(pools, -3), starts.clusters(2 * _POOL * each)]
        if starts.can_collide and has_one_box(self._problem.region):
            pools[1] = self._slide_and_turn(pools[1])
        chosen = [
            _lowest(pool, self._goal.rough_losses(pool, 2)(pool).amax(-1), each) for pool in pools
        ]
        # Clouds go unsorted, since their first score says little.
        chosen.append(starts.clouds(each))
        if self._problem.users.shape[-2] > 1:
            chosen.append(starts.gathered(max(1, each // 2)))
        return torch.cat(chosen, -3)

    def on_sites(self, arcs: Tensor) -> tuple[Tensor, Tensor]:
        """Two layouts and their objectives, as `score` gives, for the closed form `arcs`' box."""
        # Autocast would round the sums that rank the sites to two digits.
        with torch.autocast(arcs.device.type, enabled=False):
            chosen = best_sites(self._problem, arcs, self._generator, _SITE_STARTS)
        costs = self._goal.rough_losses(chosen, FIRM.density)(chosen).amax(-1)
        chosen = _lowest(chosen, costs, _FINALISTS)
        eased, _ = self.finish(_lowest(*self.relax(chosen, FIRM), 1))
        return self.score(torch.cat([chosen[..., :1, :, :], eased], -3))

    def evolve(self, layouts: Tensor) -> Iterator[Generation]:
        """Descend, then breed from the best, for as long as the caller asks."""
        elite, few = layouts[..., :0, :, :], max(self._population // 6, 2)
        while True:
            # Under a weak penalty antennas slip past each other; under a firm one shapes hold.
            softness = torch.arange(layouts.shape[-3], device=layouts.device) % 3
            loose = LOOSE._replace(stiffness=LOOSE.stiffness / _SOFTENING**softness)
            layouts, rough = self.relax(layouts, loose)
            if self._starts.can_collide:
                layouts, rough = self.relax(layouts, LOOSE._replace(steps=LOOSE.steps // 2))
            layouts = torch.cat([elite, _lowest(layouts, rough, few)], -3)
            layouts, costs = self.relax(layouts, FIRM)
            values = self._goal.value_of(costs)
            parents = values[..., : max(elite.shape[-3], 1)].amax(-1)
            gain = float(((values.amax(-1) - parents) / parents.abs()).mean())
            elite = _lowest(layouts, costs, _FINALISTS)
            # Where antennas touch, the penalty blurs distinct packings into one cost.
            touching = overlap(elite[..., 0, :, :], self._problem.region.min_spacing_m).any()
            agreement = 0 if touching else max(_ties(rough), _ties(costs))
            yield Generation(elite, float(values.max()), gain, agreement)
            children = self._starts.mutants(elite, max(self._population // 2, 1))
            layouts = torch.cat([children, self._starts.clouds(few)], -3)

    def finish(self, layouts: Tensor) -> tuple[Tensor, Tensor]:
        """Tighten the layouts and make them feasible; gives them with their true objectives."""
        return self.score(self.relax(layouts, TIGHT)[0])

    def score(self, layouts: Tensor) -> tuple[Tensor, Tensor]:
        """Feasible layouts and their true objectives; minus infinity where they would not part."""
        layouts, feasible = separate(self._problem.region, layouts, steps=100)
        return layouts, self._goal.value(layouts).masked_fill(~feasible, -torch.inf)

    def relax(
        self, layouts: Tensor, tightness: Tightness, extra: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Descend on the soft maximum of the losses plus the overlap and any `extra` cost."""
        region = self._problem.region

        def penalty(at: Tensor) -> Tensor:
            return tightness.stiffness / region.antennas * overlap(at, region.min_spacing_m)

        def cost(losses: Losses, at: Tensor) -> Tensor:
            total = _soft_maximum(losses(at), tightness.sharpness)
            if self._starts.can_collide:
                total = total + penalty(at)
            return total + extra(at) if extra else total

        first_step = diagonal(region) / 100
        if self._starts.can_collide:
            first_step = min(first_step, region.min_spacing_m / 4)
        layouts, _ = descend(
            partial(cost, self._goal.rough_losses(layouts, tightness.density, tightness.share)),
            layouts,
            *region.bounds(layouts),
            steps=tightness.steps,
            first_step_m=first_step,
            tolerance=1e-3 / tightness.sharpness,
        )
        # Ranked afresh: a layout may have spread until it dips between the frequencies in use.
        costs = cost(
            self._goal.rough_losses(layouts, max(tightness.density, FIRM.density)), layouts
        )
        # To first order, removing the overlap costs twice its penalty.
        return layouts, costs + penalty(layouts) if self._starts.can_collide else costs

    def _slide_and_turn(self, clusters: Tensor) -> Tensor:
        """Move tight clusters as rigid bodies, which is slow for descent on single antennas."""
        lower, upper = (corner[0] for corner in self._problem.region.bounds(clusters))
        losses = self._goal.rough_losses(clusters, FIRM.density)
        centres = clusters.mean(-2, keepdim=True)
        shapes, size = torch.view_as_complex(clusters - centres), diagonal(self._problem.region)

        def placed(pose: Tensor) -> Tensor:
            """A pose is two rows: the centre, and the angle scaled to a length."""
            turned = torch.view_as_real(shapes * phasor(pose[..., 1:, 0] * (0.3 / size)))
            low, high = lower - turned.amin(-2, keepdim=True), upper - turned.amax(-2, keepdim=True)
            return turned + pose[..., :1, :].clamp(low, high)

        unlimited = torch.full_like(lower, torch.inf)
        poses, _ = descend(
            lambda pose: _soft_maximum(losses(placed(pose)), FIRM.sharpness),
            torch.cat([centres, torch.zeros_like(centres)], -2),
            torch.stack([lower, -unlimited]),
            torch.stack([upper, unlimited]),
            steps=_RIGID_STEPS,
            first_step_m=size / 10,
        )
        return placed(poses).clamp(lower, upper)


def _ties(costs: Tensor) -> int:
    return int((costs < costs.amin(-1, keepdim=True) + 2 * _SAME_COST).sum(-1).min())


def _soft_maximum(terms: Tensor, sharpness: float) -> Tensor:
    if terms.shape[-1] == 1:
        return terms[..., 0]
    return (sharpness * terms).logsumexp(-1) / sharpness


def _lowest(layouts: Tensor, costs: Tensor, count: int) -> Tensor:
    """The `count` layouts of lowest cost; copies of one optimum go to the back."""
    return pick(layouts, distinct_lowest(costs, count, _SAME_COST))
