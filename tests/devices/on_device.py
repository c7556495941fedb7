"""The modules and the agent on the device named by HEBBGRAPH_TEST_DEVICE, against the same on the CPU."""

import os
import runpy
from pathlib import Path

import gymnasium as gym
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import hebbgraph as hg
import hebbgraph.envs  # registers the mazes
from hebbgraph.models import ARMS, ARMSConfig
from hebbgraph.train import evaluate, learn

aten = torch.ops.aten


@pytest.fixture(scope="module")
def device():
    if (name := os.environ.get("HEBBGRAPH_TEST_DEVICE", "stand-in")) != "stand-in":
        yield torch.zeros(0, device=name).device
        return
    with runpy.run_path(str(Path(__file__).with_name("stand_in.py")))["second_device"]() as stand_in:
        yield stand_in


class Downloads(TorchDispatchMode):
    """Counts copies from the device to the CPU, `item` and `tolist` among them, and the numbers in them."""

    copies = numbers = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket in (aten.to, aten.item, aten.is_nonzero):  # in inference mode these arrive whole
            with self:
                return op.decompose(*args, **(kwargs or {}))
        result = op(*args, **(kwargs or {}))
        if op is aten._local_scalar_dense.default or op is aten.equal.default:
            source, size = args[0], 1
        elif op in (aten._to_copy.default, aten.copy_.default) and result.is_cpu:
            source, size = args[op is aten.copy_.default], result.numel()
        else:
            return result
        if not source.is_cpu:
            self.copies, self.numbers = self.copies + 1, self.numbers + size
        return result


def noise(device, *shape, dtype=torch.float32, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed)).to(device)


def test_the_device_refuses_what_cuda_refuses(device):
    there, here = torch.ones(3, 3).to(device), torch.ones(3, 3)
    for mistake in (
        lambda: there @ here,
        lambda: here[there > 0],
        lambda: there.numpy(),
        lambda: there.long() @ there.long(),
        lambda: there.normal_(generator=torch.Generator()),
        lambda: torch.histogram(there, 2),
    ):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    with Downloads() as downloads:
        there.cpu().to(device).tolist(), there.sum().item()
    assert (downloads.copies, downloads.numbers) == (3, 19)


# Each scenario fills its modules, and returns a function that reads them.


def binding(device):
    keys, values = noise(device, 3, 8, dtype=torch.complex64), noise(device, 3, 2)
    memory = hg.HebbianMemory(8, 2).to(device)
    memory.write(keys, values)
    memory.erase(keys[0], values[0])
    bound, fast = hg.Binding().to(device)(keys, values), hg.hebbian_write(keys, values)
    return lambda: [memory(keys), hg.recall(bound, keys), hg.hebbian_read(fast, keys)]


def band_cells(device):
    cells, points = hg.BandCells(2, 256).to(device), noise(device, 5, 2)
    decoded, each = cells.decode(cells(points)), cells.kernel(points, 1 + points.abs())
    return lambda: [
        decoded,
        each,
        cells.shift(cells(points), points),
        cells.features(points),
        cells.gain((1.0, 2.0)),
    ]


def hark(device):
    cells, points = hg.BandCells(2, 256, learnable=True), noise(device, 5, 2).requires_grad_()
    memory = hg.HaRKMemory(cells, 3).to(device)
    memory.write(points, noise(device, 5, 3))
    memory.write(points, noise(device, 5, 3, dtype=torch.complex64), torch.linspace(1, 2, 5))
    gradients = torch.autograd.grad(memory(points + 0.5, 1.0).abs().sum(), [points, cells.frequencies])
    fast = hg.hark_write(cells, points, points)
    return lambda: [*gradients, memory(points), memory(points, 1.0), hg.hark_read(cells, fast, points, 2.0)]


def fields(device):
    both = [hg.PlaceFields(hg.BandCells(2, 256), 40), hg.ExactFields(2, 40)]
    points = noise(device, 20, 2)
    for each in both:
        each.place(0, torch.zeros(2), 1.0)
        each.to(device).place(torch.arange(1, 21).to(device), points, 1 + points[:, 0].abs())
        each.add([3, 30], points[:2], (0.5, 2.0))
        each.remove([3, 4])
    return lambda: [
        out for each in both for out in (each(points), each.contains(points), *each.near(points[:1]))
    ]


def ring(device, cost=None):
    graph, vertices = hg.GraphMemory(40), torch.arange(30)
    graph.link(0, 1)
    graph.to(device).link(vertices.to(device), (vertices + 1).to(device) % 30, cost)
    graph.link([5, 9, 20], [9, 5, 3])
    graph.inhibit(5, [6, 9])
    graph.release(5, 9)
    graph.unlink(20, 3)
    return graph


def graph(device):
    memory, activity = ring(device), noise(device, 2, 40, dtype=torch.complex64)
    fresh = hg.GraphMemory(40).to(device)
    fresh.load_state_dict({name: tensor.cpu() for name, tensor in memory.state_dict().items()})
    return lambda: [memory(activity), fresh(activity.real)]


def paths(device, waves=None):
    graphs = [ring(device), ring(device, torch.arange(30.0) % 3)]
    waves, goals = waves or hg.WavePathfinder(), (torch.arange(40) > 25).to(device)

    def search(graph):
        steps = torch.tensor(list(waves.steps(graph, 0, 12))).to(device)
        costs = waves.arrivals(graph, 0), waves.spread(graph, 0, 3), waves.hops(graph, [0, 7])
        return [waves(graph, 0, goals), steps, *waves.batch(graph, [0, 12], [20, 3]), *costs]

    return lambda: [result for graph in graphs for result in search(graph)]


def scipy_paths(device):
    return paths(device, hg.ScipyPathfinder())


@pytest.mark.parametrize("scenario", [binding, band_cells, hark, fields, graph, paths, scipy_paths])
def test_results_stay_on_the_device_and_match_the_cpu(device, scenario):
    read = scenario(device)
    with Downloads() as downloads:
        results = read()
    assert {result.device for result in results} == {device}
    assert_close([result.cpu() for result in results], scenario("cpu")(), atol=1e-4, rtol=1e-4)
    if scenario not in (paths, scipy_paths):  # a search must look in order to know when to stop
        assert downloads.copies == 0


def test_batched_waves_download_no_more_for_more_queries(device):
    graph, counts = ring(device), []
    for queries in (2, 200):
        with Downloads() as downloads:
            hg.WavePathfinder().batch(graph, [0] * queries, [20] * queries)
        counts.append(downloads.copies)
    assert counts[0] == counts[1] < 50


@pytest.mark.parametrize(
    ("world", "options"),
    [
        ("hebbgraph/Maze-v0", {}),
        ("hebbgraph/Maze-v0", {"config": ARMSConfig.paper()}),
        ("MountainCarContinuous-v0", {}),
        ("hebbgraph/Maze-v0", {"controller": "learned"}),
    ],
    ids=["default", "paper", "drifting", "learned"],
)
def test_the_agent_learns_there_with_few_downloads(device, tmp_path, world, options):
    env, steps = gym.make(world), 300
    agent = ARMS.for_env(env, seed=0, device=device, **options)
    with Downloads() as downloads:
        learn(agent, env, steps=steps, progress=False)
    assert {tensor.device for tensor in (*agent.buffers(), *agent.parameters())} == {device}
    assert agent.segraph.n_edges > 5
    assert downloads.copies <= 20 * steps
    # One key is 1,024 numbers. The learned controller also fetches replay rows to take its units from.
    assert downloads.numbers <= (500 if "controller" in options else 100) * steps

    agent.save(tmp_path / "agent.safetensors")
    loaded = ARMS.load(tmp_path / "agent.safetensors", device=device)
    observation = torch.as_tensor(env.reset(seed=0)[0]).to(device)
    action = loaded.eval()(observation, observation)
    assert action.device == device
    assert_close(action.cpu(), agent.eval()(observation, observation).cpu())


def test_the_agent_is_evaluated_there_and_comes_back(device):
    env = gym.make("hebbgraph/Maze-v0")
    agent = ARMS.for_env(env, seed=0)
    learn(agent, env, steps=300, progress=False)
    assert evaluate(agent.to(device), env, pairs=1, seed=0) == evaluate(agent.cpu(), env, pairs=1, seed=0)


def test_an_absent_device_is_one_line(device):
    with pytest.raises(ValueError, match=r"^[^\n]*cuda:99[^\n]*\Z"):
        ARMS.for_env(gym.make("hebbgraph/Maze-v0"), device="cuda:99")
