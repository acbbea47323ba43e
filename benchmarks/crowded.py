"""The closed form, `solve_batch` and `auto` in one shared box where no arc fits."""

import os
import warnings
from functools import partial
from time import process_time

os.environ.setdefault("OMP_NUM_THREADS", "1")

from cases import crowded_cases

import nfma_torch as nt


def main() -> None:
    warnings.simplefilter("ignore", nt.NfmaWarning)
    print("| antennas | closed form | solve_batch | auto | bound |\n|---|---|---|---|---|")
    for name, scenario in crowded_cases().items():
        user, cells = nt.scenario_users(scenario)[0], []
        for place in (
            partial(nt.OptimalLayout(scenario), user),
            partial(nt.solve_batch, scenario, user),
            lambda scenario=scenario: nt.optimize(scenario).positions_m,
        ):
            began = process_time()
            layout = place()
            seconds = process_time() - began
            cells.append(f"{nt.evaluate(scenario, layout):.3f}, {seconds:.2f} s")
        print(f"| {name} | {' | '.join(cells)} | {nt.upper_bound(scenario):.3f} |", flush=True)


if __name__ == "__main__":
    main()
