"""Rain, cells and mobility, from a scenario's keys to rates and handovers."""

import math
import re

import pytest
import yaml

from hubcache._errors import InputError
from hubcache.emulation.radio.cells import transmitter
from hubcache.emulation.radio.rain import coefficients, fade_db
from hubcache.emulation.scenario.scenario import load_scenario

CLUSTER = """
cluster:
  hub: h
  backhaul: {delay_ms: 5, rate_mbps: 50}
  sites:
    - {name: h}
    - {name: a, position: {x_m: 0, y_m: 0}}
    - {name: b, position: {x_m: 5000, y_m: 0}}
  links: [{from: h, to: a, delay_ms: 1}, {from: a, to: b, delay_ms: 1, rate_mbps: 10}]
"""
ROAD = "mobility: {model: route, points: [[0, 0], [5000, 0]], speed_mps: 100}"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "mine.yaml").write_text(CLUSTER + text)
        return load_scenario(tmp_path / "mine.yaml")

    return load


def rates(scenario, way, times_s):
    series = scenario.radios.rates_mbps(scenario.cluster)[way]
    return [series.at(at_s) for at_s in times_s]


def terminal(scenario, index=0, seed=1):
    return scenario.players[0].terminal(scenario.cluster, index, seed)


@pytest.mark.parametrize(
    ("ghz", "horizontal", "vertical"),
    [
        (10, (0.01217, 1.2571), (0.01129, 1.2156)),
        (20, (0.09164, 1.0568), (0.09611, 0.9847)),
        (30, (0.2403, 0.9485), (0.2291, 0.9129)),
        (80, (1.1704, 0.7115), (1.1668, 0.7021)),
    ],
)
def test_the_coefficients_are_those_of_table_5_of_p838(ghz, horizontal, vertical):
    assert coefficients(ghz, "horizontal") == pytest.approx(horizontal, rel=5e-4)
    assert coefficients(ghz, "vertical") == pytest.approx(vertical, rel=5e-4)


def test_rain_covers_part_of_a_long_path_and_at_most_two_and_a_half_short_ones():
    # At 20 GHz and 50 mm/h, 5.722 dB/km. Equation 32 gives 10 km a factor of 0.5729.
    assert fade_db(50, 20, 10, "horizontal") == pytest.approx(5.722 * 5.729, rel=2e-3)
    assert fade_db(50, 20, 0.1, "horizontal") == pytest.approx(5.722 * 0.25, rel=2e-3)
    assert fade_db(0, 20, 10, "horizontal") == 0


def test_rain_steps_a_link_down_to_an_outage(load):
    rain = "[[0, 0], [10, 50], [20, 95], [30, 150]]"
    scenario = load(f"radios: {{links: [{{link: [b, a], frequency_ghz: 23, rain_mm_h: {rain}}}]}}")
    for way in (("a", "b"), ("b", "a")):
        assert rates(scenario, way, (0, 10, 20, 30, 999)) == [10, 7, 2, 0, 0]


def test_measured_levels_pass_through_the_scenarios_own_steps(load, tmp_path):
    (tmp_path / "levels.csv").write_text("time,rx_dbm\n0,-40\n60,-45\n120,-46\n180,-70\n")
    scenario = load("""
radios:
  modulation: [{fade_db: 20, share: 0.25}, {fade_db: 5, share: 1}]
  links: [{backhaul: h, levels: {file: levels.csv, speed: 60}}]""")
    assert rates(scenario, (None, "h"), range(4)) == [50, 50, 12.5, 0]


def test_a_series_can_be_skipped_into_scaled_repeated_and_one_way(load):
    series = "{points: [[0, 1], [10, 2]], speed: 2, skip_s: 8, scale: 3, repeat: true}"
    scenario = load(f"radios: {{links: [{{link: [h, a], directed: true, rate_mbps: {series}}}]}}")
    assert rates(scenario, ("h", "a"), (0, 1, 5.9, 6)) == [3, 6, 6, 3]
    assert list(scenario.radios.rates_mbps(scenario.cluster)) == [("h", "a")]


def test_a_viewers_log_lies_beside_the_scenario_and_repeats(load, tmp_path):
    (tmp_path / "log.csv").write_text("duration_s,rate_mbps,latency_ms\n1,4,90\n2,8,30\n")
    traced, plain = load(
        "players: [{count: 1, access_trace: {file: log.csv, scale: 0.5}}, {count: 1}]"
    ).players
    assert (traced.shaped, traced.placed, plain.shaped) == (True, False, False)
    assert [traced.access_log.rate_mbps.at(at_s) for at_s in range(4)] == [2, 4, 4, 2]
    assert traced.access_log.round_trip_ms.at(3) == 90


def test_the_mean_rate_in_a_macro_cell_is_the_hierarchy_papers():
    radio, rings = transmitter("hierarchy", "macro"), 2000
    mean_mbps = sum(radio.rate_mbps(500 * math.sqrt((n + 0.5) / rings)) for n in range(rings))
    assert mean_mbps / rings == pytest.approx(9.3452 * 100, rel=2e-3)


def test_a_small_cell_of_the_zones_paper_has_1_w_and_10_mhz():
    # 30 dBm less 80 dB is 25 dB above noise and interference.
    expected_mbps = 10 * math.log2(1 + 10**2.5)
    assert transmitter("zones", "small").rate_mbps(100) == pytest.approx(expected_mbps, rel=1e-3)


@pytest.mark.parametrize(("hysteresis_db", "there_s", "back_s"), [(0, 25, 75), (6, 29.9, 79.9)])
def test_hysteresis_delays_a_handover_both_ways(load, hysteresis_db, there_s, back_s):
    # 6 dB at an exponent of 3.5 is a ratio of 1.484 between the distances, reached at 2,987 m.
    model = f"access_model: {{hysteresis_db: {hysteresis_db}}}"
    handovers = terminal(load(f"players: {{count: 1, {model}, {ROAD}}}")).advance(100)
    assert [site for _, site in handovers] == ["b", "a"]
    assert [at_s for at_s, _ in handovers] == pytest.approx([there_s, back_s], abs=0.11)


def test_viewers_spread_along_a_route_and_start_in_the_best_cell(load):
    scenario = load(f"players: {{count: 5, {ROAD}}}")
    assert [terminal(scenario, n).position[0] for n in range(5)] == [0, 2000, 4000, 4000, 2000]
    starts = [scenario.players[0].start_site(scenario.cluster, n, 1) for n in range(5)]
    assert starts == list("aabba")


def test_random_waypoints_follow_the_seed_and_not_the_pace_of_the_machine(load):
    scenario = load("players: {count: 2, mobility: {model: waypoint, speed_mps: [100, 200]}}")
    stepped, handovers = terminal(scenario), []
    for second in range(1, 301):
        before = stepped.position
        handovers += stepped.advance(second)
        assert math.dist(before, stepped.position) <= 200
        assert -50 <= stepped.position[0] <= 5050
    assert handovers
    assert terminal(scenario).advance(300) == handovers
    assert terminal(scenario, seed=2).advance(300) != handovers


def test_a_vehicle_carries_its_viewer_and_parks_when_it_leaves_the_file(load, tmp_path):
    steps = (
        f'<timestep time="{t}"><vehicle id="v" x="{t * 400}" y="9"/></timestep>' for t in (5, 15)
    )
    (tmp_path / "fcd.xml").write_text(f"<fcd-export>{''.join(steps)}</fcd-export>")
    mobility = "{model: sumo, file: fcd.xml, offset_m: [-2000, 0]}"
    rider = terminal(load(f"players: {{count: 1, mobility: {mobility}}}"))
    assert (rider.advance(5), rider.position) == ([], (2000, 9))
    assert (rider.advance(60), rider.position) == ([(6.9, "b")], (4000, 9))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("link: [a, b]", "give one of `rate_mbps`, `levels` and `rain_mm_h`"),
        ("rate_mbps: 1", "give either `link` or `backhaul`"),
        ("link: [a, c], rate_mbps: 1", "radios.links[0]: unknown site 'c'"),
        ("link: [h, b], rate_mbps: 1", "no link runs from h to b"),
        ("backhaul: a, rate_mbps: 1", "'a' has no `backhaul`"),
        ("link: [a, b], rate_mbps: 1}, {link: [b, a], rate_mbps: 2", "links[1]: an earlier entry"),
        ("link: [a, b], rate_mbps: [[0, 1], [5, 2], [3, 1]]", "3 follows 5"),
        ("link: [a, b], rate_mbps: [[2, 1]]", "the first point should be at 0 s"),
        ("link: [a, b], rate_mbps: [[0, 1,5]]", "at most 2 items"),
        ("link: [a, b], rate_mbps: -1", "greater than or equal to 0"),
        ("link: [a, b], rate_mbps: '1,5'", "could mark decimals or thousands"),
        ("link: [a, b], rate_mbps: gone.csv", "gone.csv: No such file"),
        ("link: [a, b], rate_mbps: {points: [[0, 1]], skip_s: 5}", "skip_s: the series is only"),
        ("link: [a, b], rate_mbps: 1, frequency_ghz: 9", "`frequency_ghz` has no effect"),
        ("link: [a, b], rain_mm_h: 9", "needs the link's `frequency_ghz`"),
        ("link: [h, a], rain_mm_h: 9, frequency_ghz: 9", "needs `length_km`, or a `position`"),
        ("link: [h, a], rain_mm_h: 9, frequency_ghz: 9, length_km: 1", "no rate to fade from"),
    ],
)
def test_a_bad_series_gets_one_message(load, entry, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(f"radios: {{links: [{{{entry}}}]}}")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("access_trace: 0", "players[0].access_trace: its rate is always 0"),
        ("access_model: zones, sites: [h]", "the signal of 'h' depends on its `position`"),
        ("access_model: {scale: 0.1}, access_trace: 1", "no effect with `access_trace`"),
        ("mobility: {model: route}", "route needs `points`"),
        ("mobility: {model: waypoint, file: x}", "waypoint takes no `file`"),
        ("mobility: {model: waypoint, speed_mps: 0}", "speed_mps[0]: should be greater"),
        ("mobility: {model: waypoint, area: [[1, 1], [1, 1]]}", "at least a metre apart"),
        ("mobility: {model: route, points: [[13.4, 52.5], [13.5, 52.5]]}", "metres, not degrees"),
        ("mobility: {model: route, points: [[400000, 0]]}", "395 km from the nearest cell"),
    ],
)
def test_a_bad_route_gets_one_message(load, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(f"players: {{count: 1, {keys}}}")


def test_an_event_cannot_move_a_viewer_who_follows_the_signal(load):
    event = {"at_s": 1, "action": "handover", "user": "u1", "site": "b"}
    with pytest.raises(InputError, match="u1 has a position"):
        load(f"players: {{count: 1, {ROAD}}}\n{yaml.safe_dump({'events': [event]})}")


def test_the_built_in_storm_takes_the_hubs_links_from_enough_to_scarce():
    rain = load_scenario("rain")
    top_mbps = len(rain.user_names) * rain.catalogue.ladder_kbps[-1] / 1000
    (dry, core, after), (other_dry, fringe, _) = (
        rates(rain, ("r0", site), (0, 35, 60)) for site in ("r1", "r2")
    )
    assert (core / dry, fringe / other_dry, after) == pytest.approx((0.2, 0.7, dry))
    assert core + fringe < top_mbps < dry + other_dry
    assert not rain.radios.tell_controller
