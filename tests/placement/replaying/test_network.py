import numpy as np
import pytest
from scipy import stats

from femcache.demand import zipf_requests
from femcache.models import State, build_model
from femcache.placement import replay
from femcache.placement.replaying.fog_model import fog_case, replay_case
from femcache.placement.replaying.network import Channels, FogNetwork, Links, choose_server


def drawn(seed=0, by_node=False, **keys):
    return Channels(FogNetwork(**keys), np.log1p, np.random.default_rng(seed), by_node)


def test_sinr_by_hand():
    channels = drawn(nodes=3, users=4, path_loss=3.0)
    sinr = channels.sinr(0.0, np.arange(4))
    for user, place in enumerate(channels.users):
        distances = [abs(place - node) for node in channels.nodes]
        watts = [g**2 / d**3 for g, d in zip(channels.amplitude[user], distances, strict=True)]
        expected = [own / (10**-10.7 + sum(watts) - own) for own in watts]
        assert sinr[user] == pytest.approx(expected)
        assert distances[channels.home[user]] == min(distances)


def test_users_are_uniform_and_fading_is_stationary():
    channels = drawn(nodes=5, users=4000, reversion=2.0)
    assert stats.kstest(np.abs(channels.users / 600) ** 2, "uniform").pvalue > 0.01
    before = channels.amplitude.ravel()
    channels.sinr(0.25, np.arange(1))
    after = channels.amplitude.ravel()
    assert stats.kstest(after, stats.norm(1, 0.2).cdf).pvalue > 0.01
    assert np.corrcoef(before, after)[0, 1] == pytest.approx(np.exp(-0.5), abs=0.02)


def test_the_three_cases():
    rates = np.array([[5.0, 9.0, 7.0, 2.0]] * 5)
    has = np.array([[1, 1, 1, 1], [0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1], [0, 0, 0, 0]], bool)
    assert choose_server(has, Links(rates, rates >= 7), np.zeros(5, int)).tolist() == [
        0,
        1,
        2,
        0,
        0,
    ]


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
    costs = build_model(alone.updated({"model.reach": 1.0})).state_costs(state, crowd)
    for name, part in build_model(case).state_costs(state, crowd).items():
        assert costs[name] == pytest.approx(part)
    load = build_model(alone).state_costs(state, crowd)["load"]
    assert load == pytest.approx(1e-6 * 3 * 0.4 * 1e8 * (1 - state.storage))


def test_the_games_reach_is_that_of_the_network():
    network, rng, users = FogNetwork(users=500), np.random.default_rng(5), np.arange(500)
    able = []
    for _ in range(20):
        channels = Channels(network, np.log1p, rng)
        sinr = channels.sinr(0.0, users)
        sinr[users, channels.home] = 0
        able.append(1e7 * np.log2(1 + sinr.max(axis=1)) >= 5e6)
    reach = fog_case(replay_case(None, {}), network).model["reach"]
    assert reach == pytest.approx(np.mean(able), abs=0.025)


@pytest.mark.parametrize("coverage", [1, 1.5, 4, 12])
def test_coverage_is_the_mean_number_within_one_range(coverage):
    channels = drawn(nodes=12, users=200, coverage=coverage)
    rates, reach = channels.links(0.0, np.arange(200))
    distance = np.abs(channels.users[:, None] - channels.nodes)
    nearest = distance == distance.min(axis=1, keepdims=True)
    assert reach.sum(axis=1).mean() == coverage
    assert reach[nearest].all()
    assert distance[reach & ~nearest].max(initial=0) < distance[~reach].min(initial=np.inf)
    assert np.all(np.log1p(channels.sinr(0.0, np.arange(200))[nearest]) == rates.T)


def test_any_node_in_reach_serves(run):
    alone, some, every = (run(coverage=coverage) for coverage in (1, 3, 8))
    for name, row in alone.items():
        assert every[name]["neighbour"] > some[name]["neighbour"] > row["neighbour"] == 0
        assert every[name]["hits"] == run(rate_threshold=0.0)[name]["hits"]
        # The radio takes as long as before, and each hit saves 1 on the fronthaul.
        assert some[name]["delay"] == pytest.approx(row["delay"] - some[name]["neighbour"])


def test_a_logs_nodes_have_equally_many_users_uniform_in_their_cells():
    channels = drawn(by_node=True, nodes=6, users=3000)
    assert channels.home.tolist() == np.repeat(np.arange(6), 500).tolist()
    uniform = drawn(nodes=6, users=20_000)
    for node in range(6):
        own, expected = (each.users[each.home == node].real for each in (channels, uniform))
        assert stats.ks_2samp(own, expected).pvalue > 0.001
