"""Counts the operations at which the host would wait for a GPU, and says where they are."""

import sys
from collections import Counter
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
SCALARS = {aten._local_scalar_dense, aten.equal, aten.allclose, aten._linalg_check_errors}
SIZED_BY_VALUES = {  # the host must learn the size of the result
    *(aten.nonzero, aten.masked_select, aten.bincount),
    *(aten._unique, aten._unique2, aten.unique_dim, aten.unique_consecutive),
}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
PASSED_OVER = str(Path(torch.__file__).parent), __file__, str(Path(__file__).with_name("stand_in.py"))


class Waits(TorchDispatchMode):
    """Downloads (`item` and `tolist` among them), uploads, `nonzero`, `unique` and indexing by a mask."""

    def __init__(self):
        super().__init__()
        self.places, self.operations, self.downloads, self.largest_download = Counter(), 0, 0, 0

    @property
    def total(self):
        return self.places.total()

    def report(self):
        return "\n".join(f"{count:5} {place}" for place, count in self.places.most_common())

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if torch.is_inference_mode_enabled():  # there, operations that are made of others arrive whole
            with self:
                if (result := op.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        result = op(*args, **kwargs)
        self.operations += 1
        if kind := self._kind(op, args, kwargs, result):
            frame = sys._getframe()
            while frame.f_code.co_filename.startswith(PASSED_OVER):
                frame = frame.f_back
            self.places[f"{kind} at {frame.f_code.co_filename}:{frame.f_lineno}"] += 1
        return result

    def _kind(self, op, args, kwargs, result):
        packet = op.overloadpacket
        if packet in (aten._to_copy, aten.copy_):
            source = args[packet is aten.copy_]
            if not isinstance(source, torch.Tensor) or source.is_cpu == result.is_cpu:
                return None
            if result.is_cpu:
                return self._download(result.numel())
            return "upload" if source.dim() or packet is aten._to_copy else None  # a number is filled in
        if not args or not isinstance(args[0], torch.Tensor) or args[0].is_cpu:
            return None
        if packet in SCALARS:
            return self._download(1)
        if packet in SIZED_BY_VALUES or (
            op is aten.repeat_interleave.Tensor and not kwargs.get("output_size")
        ):
            return packet.__name__
        indices = [index for index in args[1] if index is not None] if packet in INDEXING else []
        if any(index.dtype == torch.bool for index in indices):
            return "mask"
        return "index from the host" if any(index.is_cpu and index.dim() for index in indices) else None

    def _download(self, numbers):
        self.downloads, self.largest_download = self.downloads + 1, max(self.largest_download, numbers)
        return f"download of {numbers}" if numbers > 16 else "download"
