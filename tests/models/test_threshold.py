import math
from random import Random

import pytest

from hebbgraph import WavePathfinder
from hebbgraph.models import ARMSConfig
from hebbgraph.models.paper.threshold import Threshold, ThresholdRouting
from hebbgraph.models.segraph.segraph import Segraph
from hebbgraph.models.segraph.trip import Trip


class Steady(Random):
    """Always draws the middle of a range, so that the threshold's noise is a factor of 1."""

    def uniform(self, a, b):
        return (a + b) / 2


@pytest.fixture
def routing():
    """From 0 to 2 by a direct edge (slot 0) that fails, or by two sure edges (1, 2) through a small field."""
    segraph = Segraph(2, ARMSConfig.paper(fields="exact"), 0)
    segraph.add_all([[0, 0], [1, 1], [2, 0]], [1.0, 0.5, 1.0])
    segraph.link([0, 0, 1], [2, 1, 2])
    for _ in range(6):
        segraph.record(0, 2, False)
        segraph.record(0, 1, True)
        segraph.record(1, 2, True)
    return ThresholdRouting(segraph, WavePathfinder())


POOR, SURE = 0.07 / 6.47, 0.25 * 6.07 / 6.47  # the affordances of those edges


def test_affordance_is_reliability_times_measure(routing):
    assert routing.affordance()[:3].tolist() == pytest.approx([POOR, SURE, SURE])


@pytest.mark.parametrize(("level", "route"), [(0.0, [2]), (0.1, [1, 2]), (0.3, None)])
def test_a_route_has_the_fewest_hops_over_the_threshold(routing, level, route):
    routing.state.level = level
    assert routing.find(Trip(learning=True), 0, 2) == route


def test_manual_and_ghost_inhibition_shut_an_edge_at_any_threshold(routing):
    assert routing.find(Trip(learning=True, inhibited=[0]), 0, 2) == [1, 2]
    routing.segraph.graph.inhibit([0], [2])
    assert routing.find(Trip(learning=True), 0, 2) == [1, 2]


def test_a_failure_raises_the_threshold_toward_the_edge_and_a_success_does_not(routing):
    routing.state = Threshold(level=0.1, rise=0.05)
    routing.crossed(Trip(learning=True), 1, True, Steady())
    assert routing.state == Threshold(level=0.1, rise=0.05)
    routing.crossed(Trip(learning=True), 1, False, Steady())
    rise = 0.8 * 0.05 + 0.2 * 0.13 * (SURE - 0.1)
    assert (routing.state.rise, routing.state.level) == pytest.approx((rise, 0.1 + rise))


def test_an_edge_under_the_threshold_adds_nothing_to_the_rise(routing):
    routing.state = Threshold(level=0.1, rise=0.05)
    routing.crossed(Trip(learning=True), 0, False, Steady())
    assert routing.state.rise == pytest.approx(0.04)


def test_pathing_failures_open_the_best_shut_edge_and_fall_ever_faster(routing):
    trip, routing.state = Trip(learning=True, inhibited=[1]), Threshold(level=5.0, fall=0.001)
    assert routing.give_way(trip, Steady())
    assert not trip.inhibited
    assert routing.state.level == pytest.approx(SURE - 0.001)
    routing.give_way(trip, Steady())
    assert routing.state.level == pytest.approx(POOR - 0.002)
    routing.path_found(trip)
    assert routing.state.failures == 0
    assert routing.state.fall == pytest.approx(0.8 * 0.001 + 0.2 * 0.75 * (5.0 - POOR + 0.002))


def test_a_frozen_agent_tries_a_failed_edge_again_only_after_every_other(routing):
    trip, routing.state = Trip(learning=False, inhibited=[1]), Threshold(average=0.1)
    routing.reset(trip)
    assert routing.find(trip, 0, 2) is None
    assert routing.give_way(trip, Steady())
    assert (routing.find(trip, 0, 2), trip.inhibited) == ([2], [1])
    trip.inhibited.append(0)
    while routing.find(trip, 0, 2) is None:
        assert routing.give_way(trip, Steady())
    assert not trip.inhibited


def test_giving_way_ends_at_zero_and_then_says_that_nothing_is_left(routing):
    trip, routing.state, rng = Trip(learning=True), Threshold(level=5.0, fall=0.0), Random(0)
    assert [routing.give_way(trip, rng) for _ in range(4)] == [True, True, True, False]
    assert routing.state.level == 0


def test_a_nudge_is_uniform_up_to_twice_its_size_and_stops_at_zero():
    rng, levels = Random(0), []
    for _ in range(2000):
        threshold = Threshold(level=1.0)
        threshold.nudge(-1.0, rng)
        levels.append(threshold.level)
    assert min(levels) == 0
    assert max(levels) <= 1
    assert levels.count(0) / len(levels) == pytest.approx(0.5, abs=0.04)


def test_a_frozen_trip_starts_from_the_average_and_leaves_the_state_alone(routing):
    trip, routing.state = Trip(learning=False), Threshold(level=5.0, average=0.1)
    routing.reset(trip)
    assert routing.find(trip, 0, 2) == [1, 2]
    routing.crossed(trip, 1, False, Steady())
    routing.give_way(trip, Steady())
    routing.path_found(trip)
    assert routing.state == Threshold(level=5.0, average=0.1)


def test_the_average_follows_the_level(routing):
    routing.state.level = 2.0
    for _ in range(100):
        routing.path_found(Trip(learning=True))
    assert routing.state.average == pytest.approx(2 * (1 - 1 / math.e), rel=0.01)
