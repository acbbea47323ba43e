"""What a layout for many places delivers at others, and whether that beats a fixed array."""

from dataclasses import replace

import torch
from torch import Tensor

from nfma_torch.geometry.fixed import fixed_arrays
from nfma_torch.model.ensemble import Ensemble
from nfma_torch.search.ensemble import held_out_outcomes
from nfma_torch.solvers.leads import CLEAR_LEAD
from nfma_torch.solvers.result import Result
from nfma_torch.solvers.run import Run, scored
from nfma_torch.warning import warn

# A lead of this fraction in so many draws is no chance, and the other draws need not be scored.
_SURE_LEAD, _FIRST_DRAWS = 0.07, 64


@torch.no_grad()
def validated(run: Run, result: Result, effort: float) -> Result:
    """With its cross-validated objective if it has places, and a warning if moving does not pay."""
    scoring, training, outcomes = run.scoring, run.unturned, result.outcomes
    if outcomes is None or not scoring.users_move:
        return result
    assert isinstance(scoring, Ensemble)
    assert isinstance(training, Ensemble)
    delivered, what, crossed = result.objective, "this layout", None
    if len(scoring.places.users) > 1:
        unseen = held_out_outcomes(training, scoring, run.generator, effort)
        delivered = crossed = float(scoring.pooled(unseen))
        what = "a layout that was chosen for other places"
    warnings = []
    if crossed is not None or not _leads_surely(scoring, outcomes):
        fixed, name = _better_fixed(scoring)
        if delivered <= fixed * (1 + CLEAR_LEAD):
            warnings.append(
                f"moving the antennas does not pay here: a fixed array ({name}) reaches "
                f"{fixed:.3g}, and {what} {delivered:.3g}"
            )
            warn(warnings[0])
    return replace(
        result,
        cross_validated=crossed,
        warnings=(*result.warnings, *warnings),
        solve_seconds=run.seconds,
    )


def _leads_surely(problem: Ensemble, outcomes: Tensor) -> bool:
    if problem.scenario.objective.percentile is not None:
        return False
    fixed, _ = _better_fixed(problem.first(_FIRST_DRAWS))
    return float(outcomes[:_FIRST_DRAWS].mean()) > fixed * (1 + _SURE_LEAD)


def _better_fixed(problem: Ensemble) -> tuple[float, str]:
    grids = fixed_arrays(problem.scenario).items()
    return max((float(problem.pooled(scored(problem, at)[1])), name) for name, at in grids)
