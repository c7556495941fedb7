from random import Random

import gymnasium as gym
import numpy as np
import pytest
import torch

from hebbgraph.models.body.frame import Calibration
from hebbgraph.models.body.spaces import Spaces
from hebbgraph.models.search.gaps import Probe, Survey, Tuning, _clearance


def measure(env, seed):
    spaces, calibration, rng = Spaces.of(env), Calibration(), Random(seed)
    observation, _ = env.reset(seed=seed)
    for _ in range(200):
        calibration.record(observation.tolist())
        if body := calibration.fit(spaces, None):
            return body
        observation = env.step(np.array(calibration.probe(spaces, rng), env.action_space.dtype))[0]
    raise AssertionError("no body was fitted")


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("options", [{}, {"half_width": 0.4}, {"noise": 0.2}, {"dim": 6}])
def test_a_unit_is_three_steps_in_spite_of_walls_and_noise(options, seed):
    body = measure(gym.make("hebbgraph/CapsuleMaze-v0", **{"dim": 2, **options}), seed)
    assert body.scale == pytest.approx([1.5] * len(body.scale), rel=0.2)
    assert body.inertia == 0
    assert not body.drifts


def test_momentum_and_unequal_axes_are_measured(yard):
    body = measure(yard(gain=np.array([0.001, 0.01]), inertia=0.8, dtype=np.float64), 0)
    assert body.inertia == pytest.approx(0.8, abs=1e-3)
    assert body.scale[1] / body.scale[0] == pytest.approx(10, rel=1e-3)


def test_a_survey_is_shaded_by_a_new_bump_as_it_would_be_by_an_old_one(master):
    segraph, rng = master[0].segraph, np.random.default_rng(0)
    spans, bump, direction = rng.normal(size=(20, 2)), [0.3, 0.4], [0.6, 0.8]
    segraph.bumps.forget()
    segraph.bumps.add(0, segraph.tensor([bump, direction]))
    found = Survey(0, [Probe(None, span, 99.0, 99.0) for span in spans.tolist()], 0.0)
    found.shade(bump, direction, 0.0, Tuning())
    expected = _clearance(segraph, segraph.visits > 0, torch.zeros(2).double(), torch.tensor(spans), Tuning())
    assert [probe.gap for probe in found.probes] == pytest.approx(expected.tolist())
