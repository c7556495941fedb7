"""The forms that a Gaussian's width may take."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ._checks import inspectable

Sigma = Tensor | float | tuple[Tensor | float, ...]
"""A number; a tensor with one for each point; or one for each axis, as a tuple or as a tensor of the
same rank as the points."""

SLACK = 1e-6  # a bound that has been through float32 is still in range
ANY = (0.0, math.inf)


def widths(
    name: str, sigma: Sigma, like: Tensor, dim: int, bounds: tuple[float, float], points: Tensor | None = None
) -> Tensor:
    """``sigma`` checked, in the dtype and on the device of ``like``, as ``(..., 1)`` or ``(..., dim)``."""
    if isinstance(sigma, (int, float)):
        _check_range(name, sigma, sigma, bounds)
        return like.new_full((1,), sigma)
    if isinstance(sigma, tuple):
        if len(sigma) != dim:
            raise ValueError(
                f"{name} as a tuple must have one entry for each of {dim} axes, not {len(sigma)}"
            )
        axes = [widths(name, axis, like, 1, bounds) for axis in sigma]
        result = torch.cat(torch.broadcast_tensors(*axes), -1)
    else:
        result = (sigma if isinstance(sigma, Tensor) else torch.tensor(sigma, dtype=like.dtype)).to(like)
        if inspectable(result) and result.numel():
            least, most = torch.stack(result.detach().aminmax()).tolist()
            _check_range(name, least, most, bounds)
        if points is None or result.dim() != points.dim():
            result = result.unsqueeze(-1)
    if points is not None and not _fits(result.shape, points.shape):
        raise ValueError(
            f"{name} must be a number, one for each of the {tuple(points.shape[:-1])} points, or one for "
            f"each axis (a tuple, or a tensor of as many dimensions as {tuple(points.shape)})"
        )
    return result


def _fits(shape: torch.Size, target: torch.Size) -> bool:
    """Whether the shapes broadcast, with no axis of the target's but a batch axis stretched."""
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return shape[-1] in (1, target[-1]) and all(a == b or a == 1 or b == 1 for a, b in pairs)


def _check_range(name: str, least: float, most: float, bounds: tuple[float, float]) -> None:
    if not 0 < least <= most < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {most if least > 0 else least:g}")
    low, high = bounds
    if least < low * (1 - SLACK) or most > high * (1 + SLACK):
        stray = least if least < low else most
        raise ValueError(f"{name} is {stray:g}, outside the cells' sigma_range of {low:g} to {high:g}")
