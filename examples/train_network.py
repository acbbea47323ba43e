"""Train a small network through the layout layers, on the worst gain alone.

A sensor reports the user's angles with a distortion. The network corrects them, `OptimalLayout`
turns its estimate into positions, and `LayoutProjection` fits those to a narrower stage.
"""

import torch
from torch import Tensor, nn

import nfma_torch as nt

torch.manual_seed(0)
scenario = nt.Scenario.published(antennas=6)
place = nt.OptimalLayout(scenario.replace(array=scenario.array.replace(min_spacing_m=0.06)))
fit = nt.LayoutProjection(nt.Region.square(6, side_m=0.4, min_spacing_m=0.05))
band = torch.linspace(scenario.band.start_hz, scenario.band.stop_hz, 9)
network = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2))
MIDDLE_DEG = torch.tensor([35.0, 55.0])


def worst_gain(angles_deg: Tensor) -> Tensor:
    """The mean over users (N, 2) of the worst gain with the layout that the network leads to."""
    sensed = 0.6 * angles_deg + torch.tensor([0.0, 10.0])
    estimate = sensed + 20 * network((sensed - MIDDLE_DEG) / 20)
    positions = fit(place(nt.user_position(*estimate.T, 5.0)))
    return nt.gain(positions, nt.user_position(*angles_deg.T, 5.0), band).amin(-1).mean()


def draw_users(count: int) -> Tensor:
    return MIDDLE_DEG + 30 * (torch.rand(count, 2) - 0.5)


held_out = draw_users(32)
print(f"before training: {worst_gain(held_out).item():.3f}")
adam = torch.optim.Adam(network.parameters(), lr=0.02)
for _ in range(40):
    adam.zero_grad()
    (-worst_gain(draw_users(8))).backward()
    adam.step()
print(f"after training: {worst_gain(held_out).item():.3f}")
