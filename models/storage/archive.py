"""A ``state_dict`` and a JSON header in one safetensors file, with a format name, a version and checksums.

Version 1 of every format has one checksum, of the tensors' bytes. From version 2 on, that one also covers
their names, dtypes and shapes, and a second covers the header.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from .files import write_atomically

SEAL = "header_crc32"  # the entry of the metadata that holds the checksum of all the others


class CheckpointError(ValueError):
    """A file that cannot be loaded. Its one line names the file and the cause."""


class Format(NamedTuple):
    """A kind of file, and the newest version of it that this release knows."""

    name: str
    version: int


def write(path: str | Path, kind: Format, state: Mapping[str, Any], header: Mapping[str, Any]) -> None:
    """Replace the file in one step. Each entry of ``header`` becomes one of its metadata, as JSON."""
    tensors = {name: value.detach().cpu() for name, value in state.items() if isinstance(value, Tensor)}
    complex_names = [name for name, tensor in tensors.items() if tensor.is_complex()]
    for name, tensor in tensors.items():  # safetensors takes neither shared memory nor complex128
        real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
        tensors[name] = real.clone(memory_format=torch.contiguous_format)
    entries = {
        **header,
        "version": kind.version,
        "complex": complex_names,
        "extra_state": {name: value for name, value in state.items() if name not in tensors},
        "crc32": _checksum(tensors, kind.version),
    }
    metadata = {name: _as_json(name, value) for name, value in entries.items()} | {"format": kind.name}
    write_atomically(path, save(tensors, metadata | {SEAL: _seal(metadata)}))


def read_header(path: str | Path, kind: Format) -> dict[str, Any]:
    """The header alone, of a file of this kind and of no newer version."""
    with _opened(path) as file:
        return _header(path, file.metadata(), kind)


def read(path: str | Path, kind: Format) -> tuple[dict[str, Any], dict[str, Any]]:
    """The ``state_dict``, on the CPU, and the header."""
    with _opened(path) as file:
        header = _header(path, file.metadata(), kind)
        state = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    if _checksum(state, header["version"]) != header["crc32"]:
        raise CheckpointError(f"{path} is damaged: its tensors do not match their checksum")
    for name in state.keys() & header["complex"]:
        state[name] = torch.view_as_complex(state[name])
    return state | header["extra_state"], header


def restore(module: nn.Module, state: Mapping[str, Any]) -> None:
    """``load_state_dict``, with each tensor keeping the precision in which it was saved."""
    _cast(module, state)
    module.load_state_dict(state)
    _cast(module, state)  # for the children that loading has built


def _cast(module: nn.Module, state: Mapping[str, Any]) -> None:
    for name, tensor in (*module.named_parameters(), *module.named_buffers()):
        saved = state.get(name)
        if isinstance(saved, Tensor) and saved.dtype != tensor.dtype and saved.shape == tensor.shape:
            tensor.data = saved.to(tensor.device, copy=True)


@contextmanager
def _opened(path: str | Path) -> Iterator[Any]:
    Path(path).open("rb").close()  # for Python's own errors on a missing file or a folder
    try:
        with safe_open(path, "pt") as file:
            yield file
    except SafetensorError as error:
        raise CheckpointError(f"{path} is cut short, or is not a safetensors file ({error})") from None


def _header(path: str | Path, metadata: dict[str, str] | None, kind: Format) -> dict[str, Any]:
    if not metadata or metadata.get("format") != kind.name:
        raise CheckpointError(f"{path} is a safetensors file, but not a saved {kind.name}")
    version = metadata.get("version", "")
    if version.isdecimal() and int(version) > kind.version:
        raise CheckpointError(
            f"{path} has format version {version}, and this release reads up to {kind.version}: "
            "upgrade hebbgraph"
        )
    if (version != "1" or SEAL in metadata) and metadata.get(SEAL) != _seal(metadata):
        raise CheckpointError(f"{path} is damaged: its header does not match its checksum")
    try:
        header = {name: json.loads(text) for name, text in metadata.items() if name != "format"}
    except ValueError:
        header = {}
    if not version.isdecimal() or not header.keys() >= {"complex", "extra_state", "crc32"}:
        raise CheckpointError(f"{path} is damaged: its header cannot be read")
    return header


def _checksum(tensors: Mapping[str, Tensor], version: int) -> int:
    checksum = 0
    for name, tensor in sorted(tensors.items()):
        if version > 1:
            label = f"{name} {str(tensor.dtype).removeprefix('torch.')} {list(tensor.shape)}\n"
            checksum = zlib.crc32(label.encode(), checksum)
        if tensor.numel():
            checksum = zlib.crc32(tensor.reshape(-1).view(torch.uint8).numpy().data, checksum)
    return checksum


def _seal(metadata: Mapping[str, str]) -> str:
    lines = (f"{name} {text}\n" for name, text in sorted(metadata.items()) if name != SEAL)
    return str(zlib.crc32("".join(lines).encode()))


def _as_json(name: str, value: Any) -> str:
    try:
        return json.dumps(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} can be saved only if it is plain JSON data: {error}") from None
