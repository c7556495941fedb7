"""The chunked sequence layer against a loop over bind and recall."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import hebbgraph as hg
from hebbgraph.testing import seeded


@pytest.fixture(autouse=True, scope="module")
def short_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hebbgraph.sequence.CHUNK", 4)
        yield


def by_loop(queries, keys, values, rate, decay, matrix):
    reads = []
    for t, key in enumerate(keys):
        matrix = matrix if decay is None else decay[t] * matrix
        if key.any():
            change = values[t] if rate is None else rate[t] * (values[t] - hg.recall(matrix, key))
            matrix = matrix + hg.bind(key, change)
        reads.append(hg.recall(matrix, queries[t]))
    return torch.stack(reads), matrix


def drawn(seed, length, dtype, delta, decays):
    torch.manual_seed(seed)
    queries, keys = torch.randn(2, 2, length, 5, dtype=dtype) * 10 ** torch.randn(2, 2, length, 1).clamp(
        -1, 1
    )
    keys = keys * (torch.rand(2, length, 1) > 0.2)
    rate, decay = torch.rand(2, 2, length, dtype=torch.float64)
    decay = decay * (torch.rand(2, length) > 0.1)
    values, matrix = torch.randn(2, length, 3, dtype=dtype), torch.randn(2, 3, 5, dtype=dtype)
    return [queries, keys, values, rate if delta else None, decay if decays else None, matrix]


@pytest.mark.parametrize("decays", [False, True], ids=["kept", "decaying"])
@pytest.mark.parametrize("delta", [False, True], ids=["additive", "delta"])
@seeded(15)
@given(st.integers(0, 999), st.integers(1, 14), st.sampled_from([torch.float64, torch.complex128]))
def test_results_and_gradients_equal_the_loop(delta, decays, seed, length, dtype):
    given = drawn(seed, length, dtype, delta, decays)
    leaves = [each.requires_grad_() for each in given if each is not None]
    rows = [by_loop(*(each if each is None else each[row] for each in given)) for row in range(2)]
    results = hg.causal_recall(*given), tuple(map(torch.stack, zip(*rows, strict=True)))
    assert_close(*results)
    losses = [sum((part + 1).abs().square().sum() for part in result) for result in results]
    assert_close(*(torch.autograd.grad(loss, leaves, materialize_grads=True) for loss in losses))


def test_arguments_broadcast_and_mix_real_with_complex():
    queries, keys, values, rate, decay, _ = drawn(0, 9, torch.complex128, True, True)
    reads, matrix = hg.causal_recall(queries, keys[0], values[0].real, rate[0], decay[0])
    empty = torch.zeros(3, 5, dtype=torch.complex128)
    assert_close(
        (reads[1], matrix[1]), by_loop(queries[1], keys[0], values[0].real, rate[0], decay[0], empty)
    )
    nothing, same = hg.causal_recall(queries[:, :0], keys[:, :0], values[:, :0], matrix=matrix)
    assert nothing.shape == (2, 0, 3)
    assert torch.equal(same, matrix)


def test_one_key_written_over_and_over_holds_its_last_value_in_float32(monkeypatch):
    monkeypatch.setattr("hebbgraph.sequence.CHUNK", 64)
    torch.manual_seed(0)
    keys, values = torch.randn(16).expand(1000, -1) * 1e20, torch.randn(1000, 2)
    assert_close(hg.causal_recall(keys, keys, values, torch.ones(1000))[0], values, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("queries", {"queries": torch.ones(6, 4)}),
        ("values has 5 positions", {"values": torch.ones(5, 2)}),
        ("rate has 1 positions", {"rate": torch.ones(6, 1)}),
        ("decay must be a tensor", {"decay": 0.9}),
        (r"matrix must have shape \(..., 2, 3\)", {"matrix": torch.ones(3, 2)}),
    ],
)
def test_a_mistake_is_named(message, changes):
    good = {"queries": torch.ones(6, 3), "keys": torch.ones(6, 3), "values": torch.ones(6, 2)}
    with pytest.raises((TypeError, ValueError), match=message):
        hg.causal_recall(**good | changes)


layers = pytest.mark.parametrize("options", [{}, {"decay": True}, {"delta": False, "context": 1}], ids=str)


@layers
def test_token_by_token_equals_one_pass(options):
    torch.manual_seed(0)
    layer, x = hg.HebbianLayer(8, 2, dtype=torch.float64, **options), torch.randn(3, 11, 8).double()
    state, outs = None, []
    for token in x.split(1, 1):
        out, state = layer(token, state)
        outs.append(out)
    assert_close((torch.cat(outs, 1), state), layer(x))
    assert not torch.allclose(outs[-1], layer(x[:, 1:])[0][:, -1:])


@layers
def test_masked_positions_are_as_if_they_were_not_there(options):
    torch.manual_seed(0)
    layer, x = hg.HebbianLayer(8, 2, dtype=torch.float64, **options), torch.randn(4, 9, 8).double()
    mask = torch.tensor(
        [[each == "x" for each in row] for row in ("xxxxx....", "...xxxxxx", "x..x.xx.x", "." * 9)]
    )
    start = layer(x)[1].detach()
    out, state = layer(x.where(mask[..., None], math.nan), start, mask)
    for row, real in enumerate(mask):
        alone = layer(x[row, real][None], start[row, None])
        assert_close((out[row, real][None], state[row, None]), alone)
    assert not out[~mask].any()
    out.sum().backward()
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in layer.parameters())


def test_the_layer_compiles_and_runs_in_half_precision():
    torch.manual_seed(0)
    layer, x, mask = hg.HebbianLayer(8, 2, decay=True), torch.randn(2, 7, 8), torch.rand(2, 7) > 0.3
    expected = layer(x, mask=mask)
    assert_close(torch.compile(layer, fullgraph=True, backend="aot_eager")(x, mask=mask), expected)
    with torch.autocast("cpu", torch.bfloat16):
        results = [layer(x, mask=mask)]
    for out, state in [*results, layer.bfloat16()(x.bfloat16(), mask=mask)]:
        assert (out.dtype, state.dtype) == (torch.bfloat16, torch.float32)
        assert_close(out.float(), expected[0], atol=0.1, rtol=0)
