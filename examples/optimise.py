"""Optimise an array inside an ordinary PyTorch loop, and compare with the library's solver."""

import torch

import nfma_torch as nt

scenario = nt.Scenario.published(antennas=16)
scenario = scenario.replace(array=scenario.array.replace(side_m=0.2))
array = nt.MovableArray.from_scenario(scenario)
user = nt.scenario_users(scenario)[0]

adam = torch.optim.Adam(array.parameters(), lr=2e-3)
for _ in range(150):
    adam.zero_grad()
    worst_gain = array(user, scenario.band.frequencies_hz).min()
    (-worst_gain).backward()
    adam.step()
    array.project_()

print(f"Adam: {nt.evaluate(scenario, array.positions).item():.4f}")
print(f"auto: {nt.optimize(scenario).objective:.4f}")
