"""Train a fast-weight layer on associative recall: see some pairs once, then answer for each key."""

import torch
from torch import Tensor, nn

import hebbgraph as hg

SYMBOLS, PAIRS = 32, 8


class FastWeights(nn.Module):
    """Each sample writes a dictionary of its own. Only the codes that go into it are learned."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.key, self.query = nn.Embedding(SYMBOLS, 2 * width), nn.Embedding(SYMBOLS, 2 * width)
        self.value, self.answer = nn.Embedding(SYMBOLS, width), nn.Linear(width, SYMBOLS)

    def forward(self, keys: Tensor, values: Tensor, queries: Tensor) -> Tensor:
        written = torch.complex(*self.key(keys).chunk(2, -1))
        asked = torch.complex(*self.query(queries).chunk(2, -1))
        memory = hg.hebbian_write(written, self.value(values))
        return self.answer(hg.hebbian_read(memory, asked).real)


def episodes(count: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Distinct keys, random values, the keys again in another order, and the right answers."""
    keys = torch.rand(count, SYMBOLS).argsort()[:, :PAIRS]
    values, order = torch.randint(SYMBOLS, (count, PAIRS)), torch.rand(count, PAIRS).argsort()
    return keys, values, keys.gather(1, order), values.gather(1, order)


def accuracy(model: nn.Module) -> float:
    *inputs, answers = episodes(500)
    return (model(*inputs).argmax(-1) == answers).float().mean().item()


def main(steps: int = 300) -> dict[str, float]:
    """The share of right answers on fresh episodes, before and after training."""
    torch.manual_seed(0)
    model = FastWeights()
    before, optimiser = accuracy(model), torch.optim.Adam(model.parameters(), lr=3e-2)
    for _ in range(steps):
        *inputs, answers = episodes(32)
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(*inputs).mT, answers).backward()
        optimiser.step()
    return {"untrained": before, "trained": accuracy(model)}


if __name__ == "__main__":
    for stage, share in main().items():
        print(f"{stage}: {share:.1%} right")
