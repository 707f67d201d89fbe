import numpy as np
import pytest
from scipy import stats

from femcache.demand import zipf_requests
from femcache.models import State, build_model
from femcache.placement import replay
from femcache.placement.replaying.fog_model import fog_case, fog_model, replay_case
from femcache.placement.replaying.network import Channels, FogNetwork, choose_server


def test_sinr_by_hand():
    channels = Channels(FogNetwork(nodes=3, users=4, path_loss=3.0), np.random.default_rng(0))
    sinr = channels.sinr(0.0, np.arange(4))
    for user, place in enumerate(channels.users):
        distances = [abs(place - node) for node in channels.nodes]
        watts = [g**2 / d**3 for g, d in zip(channels.amplitude[user], distances, strict=True)]
        expected = [own / (10**-10.7 + sum(watts) - own) for own in watts]
        assert sinr[user] == pytest.approx(expected)
        assert distances[channels.home[user]] == min(distances)


def test_users_are_uniform_and_fading_is_stationary():
    channels = Channels(FogNetwork(nodes=5, users=4000, reversion=2.0), np.random.default_rng(0))
    assert stats.kstest(np.abs(channels.users / 600) ** 2, "uniform").pvalue > 0.01
    before = channels.amplitude.ravel()
    channels.sinr(0.25, np.arange(1))
    after = channels.amplitude.ravel()
    assert stats.kstest(after, stats.norm(1, 0.2).cdf).pvalue > 0.01
    assert np.corrcoef(before, after)[0, 1] == pytest.approx(np.exp(-0.5), abs=0.02)


def test_the_three_cases():
    rates = np.array([[5.0, 9.0, 7.0, 2.0]] * 5)
    has = np.array([[1, 1, 1, 1], [0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1], [0, 0, 0, 0]], bool)
    assert choose_server(has, rates, np.zeros(5, int), 7.0).tolist() == [0, 1, 2, 0, 0]


@pytest.fixture(scope="module")
def run():
    demand = zipf_requests(contents=30, periods=4, requests=500)

    def summary(seed=0, policies=("lru", "mpc", "random"), **network):
        result = replay(demand, 4, policies, network={"nodes": 8, **network}, seed=seed)
        return result.summary()["policies"]

    return summary


def test_the_threshold_decides_whether_neighbours_serve(run):
    never, always = run(rate_threshold=1e12), run(rate_threshold=0.0)
    for name, row in always.items():
        assert row["local"] + row["neighbour"] + row["cloud"] == 2000
        assert row["hits"] == row["local"] + row["neighbour"]
        assert row["neighbour"] > never[name]["neighbour"] == 0
        assert row["load"] == pytest.approx(never[name]["load"] - 1e8 * row["neighbour"])
        assert row["delay"] > never[name]["delay"]
    # What a neighbour delivers, the home node must still fetch to keep it.
    assert always["lru"]["traffic"] == never["lru"]["traffic"]


def test_the_seed_alone_decides(run):
    assert run(3) == run(3) != run(4)
    assert run(3, ["random"])["random"] == run(3)["random"]


def test_full_reach_is_the_papers_game_and_none_ignores_the_crowd():
    case = replay_case(None, {})
    state, crowd = State(1.0, 0.4, np.linspace(0, 1, 7)), {"storage": 0.8, "channel": 1.0}
    alone = fog_case(case, None)
    costs = fog_model(alone.updated({"model.reach": 1.0})).state_costs(state, crowd)
    for name, part in build_model(case).state_costs(state, crowd).items():
        assert costs[name] == pytest.approx(part)
    load = fog_model(alone).state_costs(state, crowd)["load"]
    assert load == pytest.approx(1e-6 * 3 * 0.4 * 1e8 * (1 - state.storage))


def test_the_games_reach_is_that_of_the_network():
    network, rng, users = FogNetwork(users=500), np.random.default_rng(5), np.arange(500)
    able = []
    for _ in range(20):
        channels = Channels(network, rng)
        sinr = channels.sinr(0.0, users)
        sinr[users, channels.home] = 0
        able.append(1e7 * np.log2(1 + sinr.max(axis=1)) >= 5e6)
    reach = fog_case(replay_case(None, {}), network).model["reach"]
    assert reach == pytest.approx(np.mean(able), abs=0.025)
