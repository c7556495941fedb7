"""Train a HebbianLayer to track variables: after a stream of assignments, give each one's latest value."""

import torch
from torch import Tensor, nn

import hebbgraph as hg

NAMES, VALUES, ASSIGNMENTS, WIDTH = 4, 8, 12, 16


def streams(count: int) -> tuple[Tensor, Tensor]:
    """Tokens "name value name value ... name", and the value that the last name was last given."""
    names, values = torch.randint(NAMES, (count, ASSIGNMENTS)), torch.randint(VALUES, (count, ASSIGNMENTS))
    asked = names[:, :1]
    latest = ((names == asked) * torch.arange(ASSIGNMENTS)).argmax(1, keepdim=True)
    tokens = torch.stack([names, NAMES + values], 2).flatten(1)
    return torch.cat([tokens, asked], 1), values.gather(1, latest)[:, 0]


class Tracker(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed, self.answer = nn.Embedding(NAMES + VALUES, WIDTH), nn.Linear(WIDTH, VALUES)
        self.layer = hg.HebbianLayer(WIDTH, context=2)

    def forward(self, tokens: Tensor) -> Tensor:
        out, _ = self.layer(self.embed(tokens))
        return self.answer(out[:, -1])


def accuracy(model: nn.Module) -> float:
    tokens, answers = streams(500)
    return (model(tokens).argmax(1) == answers).float().mean().item()


def main(steps: int = 300) -> dict[str, float]:
    """The share of right answers on fresh streams, before and after training."""
    torch.manual_seed(0)
    model = Tracker()
    before, optimiser = accuracy(model), torch.optim.Adam(model.parameters(), lr=1e-2)
    for _ in range(steps):
        tokens, answers = streams(64)
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(tokens), answers).backward()
        optimiser.step()
    return {"untrained": before, "trained": accuracy(model)}


if __name__ == "__main__":
    for stage, share in main().items():
        print(f"{stage}: {share:.1%} right")
