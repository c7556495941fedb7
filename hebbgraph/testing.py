"""Hypothesis strategies and the laws of the algebra, to run on a binding or an encoding of your own.

This module alone needs hypothesis, which the ``testing`` extra installs.

Example:
    >>> def mine(key, value):
    ...     return torch.outer(value, key.conj()) / torch.vdot(key, key)
    >>> check_binding(mine, max_examples=5)
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

try:
    from hypothesis import HealthCheck, given, settings
    from hypothesis import strategies as st
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "hebbgraph.testing needs hypothesis: pip install 'hebbgraph[testing]'", name=error.name
    ) from error

__all__ = ["BINDING_LAWS", "Items", "check_binding", "check_encoding", "items", "tensors"]

Bind = Callable[[Tensor, Tensor], Tensor]
_COMPLEX = (torch.complex64, torch.complex128)


def seeded(max_examples: int = 50) -> settings:
    """Hypothesis settings under which a test draws the same examples on every run and machine load."""
    return settings(
        max_examples=max_examples,
        derandomize=True,
        deadline=None,
        database=None,
        report_multiple_bugs=False,  # so that a failure is an AssertionError, never a group of them
        suppress_health_check=[HealthCheck.too_slow],
    )


@st.composite
def tensors(draw: st.DrawFn, shape: Sequence[int], dtype: torch.dtype, decades: float = 3.0) -> Tensor:
    """Tensors with no zero entry and with random signs or phases, at scales within ``10^±decades``."""
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**32)))
    sizes = 0.25 + torch.rand(tuple(shape), generator=generator, dtype=dtype.to_real())
    signs = torch.randn(tuple(shape), generator=generator, dtype=dtype).sgn()
    return signs * sizes * 10 ** draw(st.floats(-decades, decades))


class Items(NamedTuple):
    """At least two keys and as many values, with no more keys than a key has entries."""

    keys: Tensor  # (K, N)
    values: Tensor  # (K, M)
    query: Tensor  # (N,)


@st.composite
def items(draw: st.DrawFn, dtypes: Sequence[torch.dtype] = _COMPLEX) -> Items:
    """Keys, values and a query of varied width, scale and precision."""
    dtype, n, m = draw(st.sampled_from(dtypes)), draw(st.integers(2, 24)), draw(st.integers(1, 9))
    count = draw(st.integers(2, min(n, 5)))
    # One draw and a scale for each row: separate draws would shrink to equal rows.
    rows = draw(tensors((2 * count + 1, max(n, m)), dtype, decades=2))
    rows = rows * draw(tensors((2 * count + 1, 1), dtype.to_real(), decades=0)).abs() ** 3
    return Items(rows[:count, :n], rows[count:-1, :m], rows[-1, :n] * 10 ** draw(st.floats(-2, 2)))


def _equal(actual: Tensor, *terms: Tensor, scale: Tensor | None = None) -> None:
    """Assert that ``actual`` is the sum of the terms, up to rounding at the terms' scale."""
    expected = torch.stack(terms).sum(0)
    if actual.shape != expected.shape:
        raise AssertionError(f"got shape {tuple(actual.shape)} in place of {tuple(expected.shape)}")
    size = torch.stack(terms).norm() if scale is None else scale
    if not (error := (actual - expected).norm() / size) <= 200 * torch.finfo(expected.dtype).eps:
        raise AssertionError(f"the two sides differ by {error:.3g} of their size")


def _energy(vector: Tensor) -> Tensor:
    return vector.norm() ** 2


def _apply(matrix: Tensor, query: Tensor) -> Tensor:
    if matrix.shape[1:] != query.shape:
        raise AssertionError(f"a bind must have shape (M, {len(query)}), not {tuple(matrix.shape)}")
    return matrix @ query


def own_key_recalls_the_value(bind: Bind, case: Items) -> None:
    """``(x ▷ y) x = y``, writing ``x ▷ y`` for ``bind(x, y)``."""
    _equal(_apply(bind(case.keys[0], case.values[0]), case.keys[0]), case.values[0])


def recall_follows_the_cosine(bind: Bind, case: Items) -> None:
    """``[Σ xᵢ ▷ yᵢ] z = Σ yᵢ |z| / |xᵢ| cos(xᵢ, z)``, for one item and for all."""
    z = case.query
    for count in (1, len(case.keys)):
        pairs = list(zip(case.keys[:count], case.values[:count], strict=True))
        reach = torch.stack([y * z.norm() / x.norm() for x, y in pairs])
        cosines = torch.stack([torch.vdot(x, z) / (x.norm() * z.norm()) for x, _ in pairs])
        matrix = torch.stack([bind(x, y) for x, y in pairs]).sum(0)
        _equal(_apply(matrix, z), *(reach * cosines.unsqueeze(1)), scale=reach.norm())


def orthogonal_keys_recall_exactly(bind: Bind, case: Items) -> None:
    """``[Σ xᵢ ▷ yᵢ] xⱼ = yⱼ`` when the keys are orthogonal."""
    keys = torch.linalg.qr(case.keys.T)[0].T * case.query[: len(case.keys), None]
    matrix = torch.stack([bind(x, y) for x, y in zip(keys, case.values, strict=True)]).sum(0)
    _equal(torch.stack([_apply(matrix, key) for key in keys]), case.values)


def values_add(bind: Bind, case: Items) -> None:
    """``x ▷ (y + z) = x ▷ y + x ▷ z``."""
    x, y, z = case.keys[0], *case.values[:2]
    _equal(bind(x, y + z), bind(x, y), bind(x, z))


def keys_add(bind: Bind, case: Items) -> None:
    """``|x + y|² (x + y) ▷ z = |x|² x ▷ z + |y|² y ▷ z``."""
    z, x, y = case.values[0], *case.keys[:2]
    _equal(_energy(x + y) * bind(x + y, z), _energy(x) * bind(x, z), _energy(y) * bind(y, z))


def keys_and_values_add(bind: Bind, case: Items) -> None:
    """``(w + x) ▷ (y + z)`` is the four single binds, each weighted by ``|key|² / |w + x|²``."""
    w, x, y, z = *case.keys[:2], *case.values[:2]
    terms = [_energy(key) / _energy(w + x) * bind(key, value) for key in (w, x) for value in (y, z)]
    _equal(bind(w + x, y + z), *terms)


def values_multiply(bind: Bind, case: Items) -> None:
    """``x ▷ (y ⊙ z) = |1|² (x ▷ y) ⊙ (1 ▷ z) = |1|² (1 ▷ y) ⊙ (x ▷ z)``."""
    x, y, z = case.keys[0], *case.values[:2]
    for first, second in ((y, z), (z, y)):
        _equal(bind(x, y * z), len(x) * bind(x, first) * bind(torch.ones_like(x), second))


def keys_multiply(bind: Bind, case: Items) -> None:
    """``|x ⊙ y|² (x ⊙ y) ▷ z = |x|² |y|² (x ▷ z) ⊙ (y ▷ 1)``, and the same with x and y swapped."""
    z, x, y = case.values[0], *case.keys[:2]
    for first, second in ((x, y), (y, x)):
        product = _energy(first) * bind(first, z) * (_energy(second) * bind(second, torch.ones_like(z)))
        _equal(_energy(x * y) * bind(x * y, z), product)


BINDING_LAWS: tuple[Callable[[Bind, Items], None], ...] = (
    own_key_recalls_the_value,
    recall_follows_the_cosine,
    orthogonal_keys_recall_exactly,
    values_add,
    keys_add,
    keys_and_values_add,
    values_multiply,
    keys_multiply,
)


def check_binding(bind: Bind, dtypes: Sequence[torch.dtype] = _COMPLEX, max_examples: int = 50) -> None:
    """Raise an AssertionError that names the first of ``BINDING_LAWS`` that ``bind`` breaks.

    ``bind`` takes one ``(N,)`` key and one ``(M,)`` value to an ``(M, N)`` matrix.
    """

    @seeded(max_examples)
    @given(items(dtypes))
    def run(case: Items) -> None:
        for law in BINDING_LAWS:
            try:
                law(bind, case)
            except AssertionError as error:
                raise AssertionError(f"{law.__name__}: {error}") from None

    run()


def check_encoding(
    encode: Callable[[Tensor], Tensor], dim: int, dtype: torch.dtype = torch.float64, max_examples: int = 50
) -> None:
    """Raise an AssertionError unless ``encode`` turns sums of points into products of unit keys.

    ``encode`` takes one ``(dim,)`` point of ``dtype``, with coordinates up to about 10, to a complex key.
    """
    tolerance = math.sqrt(torch.finfo(dtype).eps) * 10  # phases magnify the rounding of x + y

    @seeded(max_examples)
    @given(tensors((2, dim), dtype, decades=1))
    def run(points: Tensor) -> None:
        x, y = points
        key = encode(x)
        for law, actual, expected in (
            ("|key(x)| = 1", key.abs(), 1),
            ("key(x) key(y) = key(x + y)", key * encode(y), encode(x + y)),
            ("key(-x) = key(x)*", encode(-x), key.conj()),
        ):
            if not (error := (actual - expected).abs().max()) <= tolerance:
                raise AssertionError(f"{law} is off by {error:.3g}")

    run()
