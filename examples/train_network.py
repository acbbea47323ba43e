"""Train a network that turns a channel into a layout, on the sum rate alone.

Each antenna moves in a cell of its own, so every output is feasible. The network sees what a scan
would measure: each user's response on a grid in each cell. On channels that it never saw, it is
compared with the search and with fixed arrays, in rate and in time.
"""

import copy
import math
from time import perf_counter

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import nfma_torch as nt

USERS, PATHS = 3, 4
HERTZ, SPACING_M = 3e9, 0.05
CELL_EDGES_M = [(-0.125, -0.025), (0.025, 0.125)]  # a wavelength wide, and the spacing apart
GRID = 5  # points along a cell's side; a quarter of a wavelength apart, they miss no peak

scenario = nt.Scenario(
    band=nt.Band(start_hz=HERTZ, stop_hz=HERTZ, subcarriers=1),
    array=nt.Array(
        boxes_m=[(*y, *z) for y in CELL_EDGES_M for z in CELL_EDGES_M], min_spacing_m=SPACING_M
    ),
    users=[nt.User(azimuth_deg=0, elevation_deg=90, distance_m=50)] * USERS,  # paths replace them
    beams=nt.Beams(kind="digital"),
    objective=nt.Objective(kind="sum-rate", transmit_snr_db=15),
)


def draw_channels(count: int) -> nt.Paths:
    """Plane waves from random directions, with Rayleigh gains: (count, USERS, PATHS)."""
    azimuths, elevations = 180 * torch.rand(2, count, USERS, PATHS)
    gains = torch.randn(count, USERS, PATHS, dtype=torch.complex64) / PATHS**0.5
    return nt.Paths.from_gains(azimuths - 90, elevations, math.inf, gains)


class LayoutNetwork(nn.Module):
    """Each layer scores the grid's points. An antenna stands at its cell's softmax-weighted mean.

    A layer sees a point's response h, and G^-1 h for the Gram matrix G of the other antennas.
    That is large where the point adds what the others lack.
    """

    def __init__(self, region: nt.Region, width: int = 32, depth: int = 3) -> None:
        super().__init__()
        lower, upper = region.bounds(torch.empty(0))
        grid = torch.cartesian_prod(*[torch.linspace(0, 1, GRID)] * 2)
        self.register_buffer("points", lower[:, None].lerp(upper[:, None], grid))  # (M, P, 2)
        self.layers = nn.ModuleList(
            nn.Sequential(nn.Linear(2 * USERS + 1, width), nn.SiLU(), nn.Linear(width, 1))
            for _ in range(depth)
        )
        self.loading = nn.Parameter(torch.tensor(0.3))
        self.sharpness = nn.Parameter(torch.tensor(5.0))

    def forward(self, paths: nt.Paths) -> Tensor:
        """Channels (N, K, L) -> layouts (N, M, 2)."""
        response = nt.response(self.points.flatten(0, 1), paths, HERTZ)[:, :, 0]
        response = response.mT.unflatten(1, self.points.shape[:2])  # (N, M, P, K)
        scores = torch.zeros_like(response.real[..., :1])
        loading = self.loading.abs() * torch.eye(USERS, device=scores.device)
        for layer in self.layers:
            grams = (scores.softmax(2) * response).mT @ response.conj()
            others = grams.sum(1, keepdim=True) - grams + loading
            lacking = response @ torch.linalg.inv(others).mT
            overlap = (lacking * response.conj()).real.sum(-1, keepdim=True)
            features = torch.cat([response.abs(), lacking.abs(), overlap], -1).log1p()
            scores = scores + self.sharpness * layer(features)
        return (scores.softmax(2) * self.points).sum(2)


class FixedLayout(nn.Module):
    """The fair rival: one layout for all channels, trained on the same data."""

    def __init__(self, region: nt.Region) -> None:
        super().__init__()
        self.lower, self.upper = region.bounds(torch.empty(0))
        self.logits = nn.Parameter(torch.randn_like(self.lower) / 5)

    def forward(self, paths: nt.Paths) -> Tensor:
        return self.lower.lerp(self.upper, (5 * self.logits).sigmoid())


def train(model: nn.Module, channels: nt.Paths) -> None:
    loader, began = DataLoader(channels, batch_size=64, shuffle=True), perf_counter()
    adam = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(adam, max_lr=0.01, total_steps=len(loader))
    for paths in loader:
        loss = -nt.evaluate(scenario, model(paths), paths=paths).mean()
        adam.zero_grad()
        loss.backward()
        adam.step()
        schedule.step()
    seconds = perf_counter() - began
    print(f"trained {type(model).__name__} on {len(channels)} channels in {seconds:.0f} s")


torch.manual_seed(0)
training, unseen = draw_channels(20_000), draw_channels(200)
region = nt.Region.from_scenario(scenario)
network, rival = LayoutNetwork(region), FixedLayout(region)
untrained = copy.deepcopy(network)
train(network, training)
train(rival, training)

fixed = nt.fixed_arrays(scenario)
methods = {
    "compact array": lambda: fixed["compact"],
    "spread array": lambda: fixed["spread"],
    "trained fixed array": lambda: rival(unseen),
    "untrained network": lambda: untrained(unseen),
    "network": lambda: network(unseen),
    "solve_rooms": lambda: nt.solve_rooms(scenario, unseen).positions_m,
}
print(f"on {len(unseen)} unseen channels: the mean sum rate, and the time for one")
for name, method in methods.items():
    began = perf_counter()
    with torch.no_grad():
        layouts = method()
    each_ms = 1e3 * (perf_counter() - began) / len(unseen)
    rates = nt.evaluate(scenario, layouts, paths=unseen)
    error = rates.std() / len(unseen) ** 0.5
    print(f"{name:19} {rates.mean():.2f} +- {error:.2f} bit/s/Hz {each_ms:7.2f} ms")
