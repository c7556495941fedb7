"""Arithmetic that stays exact under autocast, and small in memory on large batches."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ._checks import inspectable

CPU_CHUNK = 1 << 17  # numbers in a chunk's temporaries: they should stay in a core's cache
DEVICE_CHUNK = 1 << 24  # on a GPU they need only fit, and launches are dear
MOST_KEPT = 1 << 25  # with more numbers than this, the backward pass recomputes each chunk


def tensor_like(values: Sequence, like: Tensor) -> Tensor:
    """Python numbers in the dtype and on the device of another tensor."""
    return torch.tensor(values, dtype=like.dtype, device="cpu").to(like.device)


def widened(tensor: Tensor) -> Tensor:
    """The tensor in at least single precision."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` in the wider of the two dtypes, even under autocast."""
    if left.dtype != right.dtype:
        dtype = torch.promote_types(left.dtype, right.dtype)
        left, right = left.to(dtype), right.to(dtype)
    if not left.is_meta and torch.is_autocast_enabled(left.device.type):
        with torch.autocast(left.device.type, enabled=False):
            return left @ right
    return left @ right


def in_chunks(function: Callable[..., Tensor], width: int, *tensors: Tensor) -> Tensor:
    """``function(*tensors)``, a few rows at a time.

    Rows lie along axis -2 of the tensors and of the result, and ``width`` is how many numbers one
    row needs on the way. A tensor of one row goes whole to every chunk.
    """
    rows = max(tensor.shape[-2] for tensor in tensors)
    step = max(16, (CPU_CHUNK if tensors[0].is_cpu else DEVICE_CHUNK) // max(width, 1))
    if not inspectable(tensors[0]) or rows <= step:
        return function(*tensors)
    starts = range(0, rows, step)
    split = [tensor.split(step, -2) if tensor.shape[-2] > 1 else [tensor] * len(starts) for tensor in tensors]
    first_chunk, *chunks = zip(*split, strict=True)
    first = function(*first_chunk)
    if first.requires_grad and rows * width <= MOST_KEPT:
        return torch.cat([first, *(function(*chunk) for chunk in chunks)], -2)
    if first.requires_grad:
        return torch.cat(
            [first, *(checkpoint(function, *chunk, use_reentrant=False) for chunk in chunks)], -2
        )
    # One allocation: small results left between large temporaries would fragment the heap.
    result = first.new_empty(*first.shape[:-2], rows, first.shape[-1])
    result[..., :step, :] = first
    for start, chunk in zip(starts[1:], chunks, strict=True):
        result[..., start : start + step, :] = function(*chunk)
    return result
