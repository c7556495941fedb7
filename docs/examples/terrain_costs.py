"""Learn what each kind of terrain costs from demonstrated paths, by gradients through the waves."""

import torch
from torch import Tensor

import hebbgraph as hg

SIDE = 8
KINDS = {"road": 1.0, "grass": 2.0, "forest": 4.0, "swamp": 8.0}  # the costs that the learner never sees
WAVES = hg.WavePathfinder()


def grid(cost_of_cell: Tensor) -> hg.Edges:
    """Edges between neighbouring cells, each costing what its head does: ``(..., SIDE²)`` in."""
    cells = torch.cartesian_prod(torch.arange(SIDE), torch.arange(SIDE))
    src, dst = ((cells[:, None] - cells).abs().sum(2) == 1).nonzero().T
    return hg.Edges(src, dst, cost_of_cell[..., dst], SIDE**2)


def routes(costs: Tensor, maps: Tensor) -> Tensor:
    """How often each map's cheapest path, from corner to corner, enters each cell."""
    paths = [WAVES(grid(costs[terrain]), 0, SIDE**2 - 1)[1:] for terrain in maps]
    return torch.stack([path.bincount(minlength=SIDE**2) for path in paths])


def main(steps: int = 60) -> dict[str, float]:
    """On new maps, the true cost of the learner's paths over that of the best, before and after."""
    torch.manual_seed(0)
    truth, (shown, unseen) = torch.tensor(list(KINDS.values())), torch.randint(len(KINDS), (2, 32, SIDE**2))
    demonstrated, logs = routes(truth, shown), torch.zeros(len(KINDS), requires_grad=True)

    def excess() -> float:
        mine, best = ((routes(costs, unseen) * truth[unseen]).sum() for costs in (1 + logs.exp(), truth))
        return (mine / best).item()

    before, optimiser = excess(), torch.optim.Adam([logs], lr=0.1)
    for _ in range(steps):
        cell_costs = (1 + logs.exp())[shown]
        # If a path's chance is proportional to exp(-cost / T), this is T times the negative log-likelihood.
        soft = WAVES.spread(grid(cell_costs), 0, hops=3 * SIDE, temperature=0.5)[:, -1]
        optimiser.zero_grad()
        ((demonstrated * cell_costs).sum(1) - soft).mean().backward()
        optimiser.step()
    return {"untrained": before, "trained": excess()}


if __name__ == "__main__":
    for stage, ratio in main().items():
        print(f"{stage}: paths cost {ratio:.3f} times the best")
