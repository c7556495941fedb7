import numpy as np
import pytest
import torch

from hebbgraph.models.body.frame import Body
from hebbgraph.models.control.learned.dynamics import Dynamics
from hebbgraph.models.control.learned.fitting import Fitter
from hebbgraph.models.control.learned.replay import Replay, Sizes
from hebbgraph.models.control.learned.skill import Skill
from hebbgraph.models.control.learned.snapshot import Snapshot
from hebbgraph.models.control.protocol import Transition

BODY = Body([0.0, 0.0], [1.5, 1.5])


def scrambled(sizes):
    model, generator = Dynamics(sizes, 0), torch.Generator().manual_seed(0)
    for name, tensor in model.state_dict().items():
        tensor.copy_(0.3 * torch.randn(tensor.shape, generator=generator))
        if name == "carry":
            tensor[:, : sizes.sensed] = 0  # only the step before is ever carried
    return model, torch.randn(5, sizes.cause, generator=generator).double()


@pytest.mark.parametrize("sizes", [Sizes(2, 4, 2), Sizes(3, 0, 1)])
def test_the_snapshot_is_the_network(sizes):
    model, causes = scrambled(sizes)
    causes[:, : sizes.state] = causes[0, : sizes.state]
    now = causes[0, : sizes.sensed]
    relative = (causes - torch.nn.functional.pad(now, (0, sizes.cause - sizes.sensed)))[:, sizes.state :]
    quick = Snapshot(model).near(now.tolist())(relative.T.float().numpy()).T
    assert quick == pytest.approx(model(causes).detach().numpy(), abs=1e-5)


def test_steps_cut_short_by_walls_do_not_shorten_the_model():
    sizes, rng = Sizes(2, 0, 2), np.random.default_rng(0)
    actions = rng.uniform(-1, 1, (400, 2))
    shares = np.where(rng.random((400, 1)) < 0.55, 0.2 * rng.random((400, 1)), 1.0)
    rows = torch.from_numpy(np.hstack([np.zeros((400, 6)), actions, 0.5 * actions * shares]))
    model = Dynamics(sizes, 0)
    model.standardise(rows, BODY)
    fitter = Fitter(model)
    for _ in range(120):
        fitter.step(model, rows)
    assert model(torch.tensor([[0.0] * 6 + [0.8, -0.6]]).double())[0].tolist() == pytest.approx(
        [0.4, -0.3], abs=0.04
    )


def test_the_replay_keeps_the_newest_steps_and_links_none_across_episodes():
    replay = Replay(Sizes(1, 0, 1), capacity=5)
    for count in range(1, 13):
        state, action = torch.tensor([10.0 * count]), torch.tensor([-float(count)])
        replay.add(Transition(state, state, action, state + count, state + count, last=count == 10))
        if count in (3, 10, 12):
            replay.flush()
    assert len(replay.rows) == 5
    assert replay.latest(3).tolist() == [[100, 9, -9, -10, 10], [110, 0, 0, -11, 11], [120, 11, -11, -12, 12]]
    assert set(replay.sample(200, np.random.default_rng(0), 0.3)[:, -1].tolist()) == {8, 9, 10, 11, 12}


def test_failures_are_doubted_once_when_a_poor_controller_becomes_good():
    skill = Skill()
    skill.meet(BODY, 1.0, 1.0, trained=False)

    def doubts(error, steps):
        return sum(skill.note(error, 1.0) for _ in range(steps))

    assert (doubts(0.9, 500), skill.ready) == (0, False)
    assert (doubts(0.05, 500), skill.ready, skill.reach) == (0, True, 1.0)
    assert doubts(0.9, 100) + doubts(0.05, 300) == 0  # one bad spell is not worth retesting every edge
    assert (doubts(0.9, 400), skill.reach) == (0, pytest.approx(0.55))
    assert (doubts(0.05, 1000), skill.reach) == (1, 1.0)


def test_practice_ends_when_only_noise_is_left():
    skill = Skill()
    skill.meet(BODY, 1.0, 1.0, trained=False)
    for _ in range(200):
        skill.note(0.3, 1.0)
    assert skill.ready
    assert skill.tolerance > 0.6
