"""Multi-query associative recall (MQAR), the task of the Zoology benchmark, at a size for one CPU core."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, scaled_dot_product_attention

from hebbgraph import HebbianLayer

from .suite import Figures

MIXERS = ("delta rule", "additive rule", "attention")
VOCABULARY, LENGTH, PAIRS = 256, 128, 32
WIDTH, HEADS = 64, 2
POWER = 0.01  # a query's place p after the pairs has a chance proportional to p^(POWER - 1)
BATCH, PEAK_RATE = 16, 1e-2


def episodes(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Tokens ``(count, LENGTH)``, and the place of each query and its answer, both ``(count, PAIRS)``.

    A sequence starts with the pairs: distinct keys from the lower half of the vocabulary, each followed by
    a distinct value from the upper half. Then each key comes once more, among random tokens.
    """
    half, room = VOCABULARY // 2, LENGTH // 2 - PAIRS

    def distinct(chances: Tensor) -> Tensor:
        return torch.multinomial(chances.expand(count, -1), PAIRS, generator=generator)

    keys, values = 1 + distinct(torch.ones(half - 1)), half + distinct(torch.ones(half))
    places = 2 * (PAIRS + distinct(torch.arange(1.0, room + 1) ** (POWER - 1)))
    tokens = torch.randint(VOCABULARY, (count, LENGTH), generator=generator)
    tokens[:, : 2 * PAIRS] = torch.stack([keys, values], 2).flatten(1)
    return tokens.scatter_(1, places, keys), places, values


class _Attention(HebbianLayer):
    """The same projections and convolution, with causal softmax attention in place of the matrix."""

    def _recall(
        self, queries: Tensor, keys: Tensor, values: Tensor, *rest: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        unused = queries.new_zeros(*queries.shape[:2], queries.shape[-1], queries.shape[-1])
        return scaled_dot_product_attention(queries, keys, values, is_causal=True), unused


class _Model(nn.Module):
    """Embed, mix along the sequence once, and name a token."""

    def __init__(self, mixer: str) -> None:
        super().__init__()
        kind = _Attention if mixer == "attention" else HebbianLayer
        self.embed, self.mixer = (
            nn.Embedding(VOCABULARY, WIDTH),
            kind(WIDTH, HEADS, delta=mixer == "delta rule"),
        )
        self.answer = nn.Linear(WIDTH, VOCABULARY)

    def forward(self, tokens: Tensor, places: Tensor) -> Tensor:
        mixed = self.mixer(self.embed(tokens))[0]
        return self.answer(mixed.take_along_dim(places.unsqueeze(2), 1))


def recall_trial(seed: int, mixer: str, steps: int) -> Figures:
    """Train on fresh sequences, and give the share of right answers on 500 more."""
    torch.manual_seed(seed)
    model, generator = _Model(mixer), torch.Generator().manual_seed(seed)
    optimiser = torch.optim.AdamW(model.parameters(), PEAK_RATE, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, PEAK_RATE, total_steps=steps, cycle_momentum=False
    )
    for _ in range(steps):
        tokens, places, answers = episodes(BATCH, generator)
        optimiser.zero_grad()
        cross_entropy(model(tokens, places).flatten(0, 1), answers.flatten()).backward()
        optimiser.step()
        schedule.step()
    tokens, places, answers = episodes(500, generator)
    with torch.no_grad():
        return {"accuracy": (model(tokens, places).argmax(-1) == answers).float().mean().item()}
