import copy
import math

import pytest
import torch
from hypothesis import given
from torch.testing import assert_close

import hebbgraph as hg
from hebbgraph.testing import BINDING_LAWS, check_binding, items, seeded


def noise(*shape, dtype=torch.complex128, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def near(actual, expected, tolerance=1e-4):
    return (actual - expected).norm() <= tolerance * expected.norm()


@pytest.mark.parametrize("law", BINDING_LAWS, ids=lambda law: law.__name__)
@seeded(40)
@given(items())
def test_bind_obeys(law, case):
    law(hg.bind, case)


def test_the_laws_hold_for_the_module_and_for_real_vectors():
    check_binding(hg.Binding(), dtypes=[torch.float32, torch.float64], max_examples=15)


@pytest.mark.parametrize(
    ("faulty", "law"),
    [
        (lambda key, value: torch.outer(value, key) / key.norm() ** 2, "own_key"),
        (lambda key, value: torch.outer(key.conj(), value) / key.norm() ** 2, "own_key"),
        (lambda key, value: torch.outer(value, key.conj()) / key.norm(), "own_key"),
        (lambda key, value: torch.outer(value, 1 / key) / len(key), "cosine"),
    ],
    ids=["dropped conjugate", "missing transpose", "norm not squared", "elementwise inverse"],
)
def test_the_laws_catch_a(faulty, law):
    with pytest.raises(AssertionError, match=law):
        check_binding(faulty, max_examples=5)


@seeded(40)
@given(items())
def test_recall_and_the_memories_match_numpy(case):
    keys, values, query = (part.numpy().astype(complex) for part in case)
    matrix = values.T @ (keys.conj() / (abs(keys) ** 2).sum(1, keepdims=True))
    memory = hg.HebbianMemory(keys.shape[1], values.shape[1]).to(case.keys.real.dtype)
    memory.write(case.keys[0], case.values[0])
    memory.write(case.keys[1:], case.values[1:])
    fast = hg.hebbian_write(case.keys, case.values)
    assert near(memory.matrix, torch.from_numpy(matrix))
    for read in (
        memory(case.query),
        hg.recall(hg.bind(case.keys, case.values).sum(0), case.query),
        hg.hebbian_read(fast, case.query[None])[0],
    ):
        assert read.dtype == case.keys.dtype
        assert abs(read.numpy() - matrix @ query).max() <= 1e-5 * (abs(matrix) @ abs(query)).max()


@seeded(30)
@given(items())
def test_erasing_undoes_writing(case):
    memory = hg.HebbianMemory(case.keys.shape[1], case.values.shape[1]).double()
    memory.write(case.keys[0], case.values[0])
    before = memory.matrix
    memory.write(case.keys[1:], case.values[1:])
    assert not near(memory.matrix, before, 1e-8)
    memory.erase(case.keys[1:], case.values[1:])
    assert near(memory.matrix, before, 1e-9)


@pytest.mark.parametrize("load", [8, 64, 512])
def test_cross_talk_grows_as_the_root_of_the_load(load):
    errors = []
    for seed in range(1024 // load):
        keys, values = noise(load, 256, seed=seed).sgn(), noise(load, 4, seed=1000 + seed).sgn()
        memory = hg.HebbianMemory(256, 4)
        memory.write(keys, values)
        errors.append(memory(keys) - values)
    assert torch.cat(errors).abs().square().mean().sqrt() == pytest.approx(
        math.sqrt((load - 1) / 256), rel=0.05
    )


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_keys_whose_squares_leave_float32_still_bind(scale):
    key, value = noise(8, dtype=torch.complex64) * scale, noise(3, dtype=torch.complex64)
    assert_close(hg.recall(hg.bind(key, value), key), value)


def test_the_memory_is_real_until_something_complex_is_written():
    memory, keys = hg.HebbianMemory(2, 1), torch.eye(2)
    memory.write(keys[0], torch.tensor([3.0]))
    assert_close(memory(keys), torch.tensor([[3.0], [0.0]]))
    memory.write(keys[1], torch.tensor([2j]))
    assert_close(memory(keys), torch.tensor([[3 + 0j], [2j]]))
    memory.clear()
    assert_close(memory(keys), torch.zeros(2, 1))


def test_writes_pass_gradients_once_and_keep_no_graph():
    memory, values = hg.HebbianMemory(2, 1), torch.ones(2, 1, requires_grad=True)
    for round_ in (1, 2):
        memory.write(torch.eye(2), values.exp())
        assert_close(copy.deepcopy(memory).matrix, torch.full((1, 2), round_ * math.e))
        values.grad = None
        memory(torch.tensor([1.0, 2.0])).backward()
        assert_close(values.grad, math.e * torch.tensor([[1.0], [2.0]]))
    assert not memory(torch.ones(2)).requires_grad


def test_a_write_that_would_overflow_is_refused():
    memory = hg.HebbianMemory(1, 1)
    with pytest.raises(ValueError, match="overflow"):
        memory.write(torch.tensor([1e-30]), torch.tensor([1e30]))
    assert memory.matrix == 0


def test_bind_works_under_vmap():
    keys, values = noise(5, 4), noise(5, 3, seed=1)
    assert_close(torch.vmap(hg.bind)(keys, values), hg.bind(keys, values))
