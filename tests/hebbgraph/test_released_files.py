"""What release 0.1.0 saved. The files hold six filled modules, and what each then read."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch import nn
from torch.testing import assert_close

import hebbgraph as hg

DATA = Path(__file__).with_name("data")


def saved(prefix):
    tensors = load_file(DATA / "modules-0.1.0.safetensors")
    return {name.removeprefix(prefix): each for name, each in tensors.items() if name.startswith(prefix)}


def from_the_state_dict():
    def cells(**options):
        return hg.BandCells(2, 32, (0.5, 4.0), **options)

    model = nn.ModuleDict({"cells": cells(learnable=True), "hebbian": hg.HebbianMemory(2, 3)})
    model.update({"hark": hg.HaRKMemory(cells(), 2), "fields": hg.PlaceFields(cells(), 6)})
    model.update({"exact": hg.ExactFields(2, 6), "graph": hg.GraphMemory(6)})
    model.load_state_dict(saved("state."))
    return model


def from_the_pickle():
    return torch.load(DATA / "modules-0.1.0.pt", weights_only=False)


@pytest.mark.parametrize("load", [from_the_state_dict, from_the_pickle])
def test_they_load_whole_read_the_same_and_carry_on(load):
    model, read = load(), saved("read.")
    assert_close(dict(model.state_dict()), saved("state."), atol=0, rtol=0)
    for name in ("cells", "hebbian", "fields", "exact"):
        assert_close(model[name](read["points"]), read[name])
    assert_close(model.hark(read["points"], 1.5), read["hark"])
    assert_close(model.graph(read["activity"]), read["graph"])
    assert_close(hg.WavePathfinder().arrivals(model.graph, 2), read["arrivals"])
    assert model.graph.link([0, 4], [5, 4]).tolist() == [4, 1]
    model.fields.place(5, torch.full((2,), 9.0), 1.0)
    assert model.fields.holding(torch.full((1, 2), 9.0), 1)[0].item() == 5


def test_a_seed_draws_the_frequencies_that_it_drew():
    assert_close(hg.BandCells(2, 32, (0.5, 4.0), 7).frequencies, saved("state.")["hark.cells.frequencies"])
