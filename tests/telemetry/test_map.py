"""The live map in a real browser. tests/testbed/test_monitoring.py runs it on a live cluster."""

import itertools
import math
from urllib.request import urlopen

import pytest
from selenium.webdriver import Keys

from tests.controller.server.test_process import TOKEN, controller
from tests.telemetry.browser import chromium
from tests.telemetry.stage import staged, tree

VIDEO = "http://video.example/news/manifest.mpd"


@pytest.fixture(scope="module")
def page():
    with chromium() as page:
        yield page


@pytest.fixture(scope="module")
def stage():
    with staged() as stage:
        yield stage


def show(page, stage):
    page.open(stage.url)
    page.until(page.sites)


def circles(page):
    """Each site's centre and radius on the screen."""
    boxes = page.each(
        ".site .halo", "[element.parentNode.dataset.site, element.getBoundingClientRect()]"
    )
    return {
        name: ((box["x"] + box["width"] / 2, box["y"] + box["height"] / 2), box["width"] / 2)
        for name, box in boxes
    }


def test_hostile_names_stay_text(page, stage):
    names = ["<img src=x onerror=alert(1)>", '"><script>x()</script>', "__proto__", "constructor"]
    url = "http://video.example/<b id=evil>%E0%A4%A&x=#'\"/manifest.mpd"
    stage.set(tree(names))
    stage.add_video(url, holder="__proto__", viewer_at=names[0])
    stage.status["problems"] = [f"the edge of {names[1]} is not connected"]
    show(page, stage)
    page.click(".video")
    assert f"__proto__ → {names[0]}" in page.until(lambda: page.text("#routes tbody"))
    page.click(".site .core")
    assert page.sites() == set(names)
    assert page.sites(".site.replica") == {"__proto__"}
    assert page.lanes(".used") == {("__proto__", names[0])}
    assert page.text(".video .label") == "<b id=evil>%E0%A4%A&x=#'\""
    assert page.text("#site h2") == f"Site {names[0]}"
    assert names[1] in page.text("#problems")
    assert not page.each("main img, main script, #evil")
    assert page.errors() == []


def test_the_policy_forbids_markup_and_other_hosts(page, stage):
    stage.set(tree(["a", "b"]))
    show(page, stage)
    attempt = "try { document.body.innerHTML = '<p>' } catch (error) { return error.name }"
    assert page.driver.execute_script(attempt) == "TypeError"
    with urlopen(stage.url) as reply:
        policy = dict(p.split(" ", 1) for p in reply.headers["Content-Security-Policy"].split("; "))
    assert policy["default-src"] == "'none'"
    assert set(policy.values()) == {"'none'", "'self'", "'script'"}


@pytest.mark.parametrize(
    ("size", "placed"), [(1, 0), (3, 0), (3, 3), (30, 10), (100, 0), (100, 100)]
)
def test_sites_are_in_view_and_apart(page, stage, size, placed):
    names = [f"site-{n}" for n in range(size)]
    # Sites share a mast in twos.
    spots = {names[n]: {"x_m": n // 2 % 10 * 500, "y_m": n // 20 * 500} for n in range(placed)}
    stage.set(tree(names, spots))
    show(page, stage)
    [frame] = page.each("#graph", "element.getBoundingClientRect()")
    drawn = circles(page)
    assert len(drawn) == size
    for (x, y), radius in drawn.values():
        assert frame["left"] + radius <= x <= frame["right"] - radius
        assert frame["top"] + radius <= y <= frame["bottom"] - radius
    for (a, radius), (b, _) in itertools.combinations(drawn.values(), 2):
        assert math.dist(a, b) >= 2 * radius
    assert page.errors() == []


def test_north_is_up_and_the_keyboard_does_everything(page, stage):
    spots = {"hub": (0, 0), "north": (0, 900), "east": (900, 0)}
    stage.set(tree(list(spots), {name: {"x_m": x, "y_m": y} for name, (x, y) in spots.items()}))
    stage.add_video(VIDEO, holder="hub", viewer_at="east")
    show(page, stage)
    hub, north, east = (centre for centre, _ in circles(page).values())
    assert hub[1] - north[1] == pytest.approx(east[0] - hub[0])
    assert east[0] > hub[0] == pytest.approx(north[0])

    def background():
        return page.each("body", "getComputedStyle(element).backgroundColor")

    before = background()
    page.press(Keys.TAB, Keys.ENTER)
    assert background() != before
    page.press(Keys.TAB, Keys.ARROW_UP, Keys.ENTER)
    assert page.text("#site h2") == "Site north"
    page.press(Keys.ESCAPE, "+")
    assert not page.text("#site")
    assert math.dist(circles(page)["hub"][0], circles(page)["east"][0]) > east[0] - hub[0]
    page.press(Keys.TAB * 4, Keys.SPACE)
    assert page.until(lambda: page.lanes(".used")) == {("hub", "east")}
    assert page.each(":focus", "element.title") == [VIDEO]
    page.driver.refresh()
    assert page.until(lambda: page.sites(".site.replica")) == {"hub"}


def test_faults_show_by_direction_and_a_lost_controller_is_survived(page, stage):
    stage.set(tree(["r0", "r1", "r2", "r3"]))
    links = {(link["from"], link["to"]): link for link in stage.status["links"]}
    links["r0", "r1"].update(up=False)
    links["r2", "r0"].update(load_mbps=19)
    links["r0", "r3"].update(rate_mbps=2, configured_rate_mbps=20)
    stage.status["sites"][2]["edge_alive"] = stage.status["sites"][3]["switch_connected"] = False
    show(page, stage)
    assert page.lanes(".down") == {("r0", "r1")}
    assert page.lanes(".busy") == {("r2", "r0")}
    assert page.lanes(".faded") == {("r0", "r3")}
    assert page.each(".site .fault") == ["edge down", "switch down"]

    stage.away = True
    page.until(lambda: "No answer" in page.text("#state"))
    assert len(page.sites()) == 4
    stage.set(tree(["new", "r1"]))
    page.until(lambda: page.text("#state") == "Live")
    assert page.sites() == {"new", "r1"}


def test_links_show_their_estimates_prices_and_shared_radios(page, stage):
    stage.set(tree(["r0", "r1", "r2"]))
    links = {(link["from"], link["to"]): link for link in stage.status["links"]}
    links["r0", "r1"].update(load_mbps=3, rate_mbps=4, estimated_rate_mbps=4)
    links["r0", "r2"].update(load_mbps=5, radio="north", utilisation=0.9, price_ms=20_000)
    show(page, stage)
    assert "3 / ≈4 Mbit/s, faded from 20" in page.text("#graph .faded title")
    assert page.lanes(".busy") == {("r0", "r2")}
    hover = page.text("#graph .busy title")
    assert "on the radio north, 90% full" in hover
    assert "price 20 s" in hover


def totals(local, origin, seconds):
    requests = {"local": local, "peer": 0, "hub": 0, "origin": origin}
    return {"requests": requests, "fetch_seconds": seconds}


def test_charts_show_recent_requests_and_not_totals(page, stage):
    stage.set(tree(["r0", "r1"]))
    stage.script = (totals(30 * n, 990 + 10 * n, 500 + 2 * n) for n in itertools.count())
    show(page, stage)
    page.until(lambda: page.text("#hit-ratio strong") == "75%")
    assert page.text("#fetch-time strong") == "50 ms"


def test_a_cut_off_site_shows_with_its_failures_and_one_with_no_edge_is_not_at_fault(page, stage):
    stage.set(tree(["r0", "r1", "r2"]))
    stage.status["sites"][1].update(reachable=False)
    stage.status["sites"][2].update(has_edge=False, edge_alive=False)
    stage.status["notes"] = ["users are trying IPv6"]
    stage.script = (totals(10 * n, 5, n) | {"failed_requests": 30 * n} for n in itertools.count())
    show(page, stage)
    page.until(lambda: page.text("#hit-ratio strong") == "25%")
    assert page.text("#hit-ratio .fault") == "75% failed, 1 site cut off"
    assert page.each(".site.faulty", "element.dataset.site") == ["r1"]
    assert "trying IPv6" in page.text("#notes")


@pytest.mark.parametrize(
    "restart",
    [
        [totals(0, 1, 1), totals(9, 2, 1.5)],
        [totals(0, 0, 0), totals(7, 900, 9), totals(16, 901, 9.5)],
    ],
    ids=["edge", "controller"],
)
def test_totals_that_reset_leave_no_spike(page, stage, restart):
    stage.set(tree(["r0", "r1"]))
    show(page, stage)
    script = """
        const { History } = await import("./map/history.js");
        const history = new History();
        arguments[0].forEach((site, time) => history.add(time, { sites: [site], links: [] }));
        return history.points.filter((point) => point.shares);
    """
    [point] = page.driver.execute_script(script, [totals(5, 800, 8), *restart])
    assert (point["hitRatio"], point["fetchMs"]) == pytest.approx((0.9, 50))


def test_it_asks_a_real_controller_for_the_token(page, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    with controller(tmp_path / "cluster.yaml", token_file=tmp_path / "token") as hub:
        page.open(hub.url)
        page.until(lambda: page.each("dialog[open]"))
        page.press("not the token", Keys.ENTER)
        page.until(lambda: "refused" in page.text("dialog[open]"))
        assert not page.sites()
        page.press(TOKEN, Keys.ENTER)
        assert len(page.until(page.sites)) == 5
        assert not page.each("dialog[open]")
        assert TOKEN not in page.driver.current_url


def test_a_testbed_shows_viewers_moving_and_fades_that_the_controller_does_not_know(page, stage):
    positions = {"a": {"x_m": 0, "y_m": 0}, "b": {"x_m": 400, "y_m": 0}}
    stage.set(tree(["a", "b"], positions))
    stage.add_video(VIDEO, holder="a", viewer_at="a")
    viewer = {"name": "u1", "address": "10.1.0.7", "site": "a", "rate_mbps": 2}
    stage.truth = {
        "links": [{"from": "a", "to": "b", "rate_mbps": 4}],
        "viewers": [viewer | {"position": [100, 0]}],
        "area": [[0, -100], [400, 0]],
    }
    show(page, stage)

    def place_m():
        (box,) = page.each("#graph .user", "element.getBoundingClientRect()")
        (a, _), (b, _) = circles(page)["a"], circles(page)["b"]
        x, y = box["x"] + box["width"] / 2 - a[0], a[1] - box["y"] - box["height"] / 2
        return [400 * x / (b[0] - a[0]), 400 * y / (b[0] - a[0])]

    page.until(lambda: place_m() == pytest.approx([100, 0], abs=3))
    assert page.lanes(".faded") == {("a", "b")}
    assert "the controller assumes 20" in page.text("#graph .faded title")
    stage.truth["viewers"] = [viewer | {"position": [300, -100], "site": "b"}]
    stage.truth["links"] = [{"from": "a", "to": "b", "rate_mbps": 0}]
    page.until(lambda: page.lanes(".down") == {("a", "b")})
    page.until(lambda: place_m() == pytest.approx([300, -100], abs=3))
    assert "from b" in page.text(".roamer")
    assert page.errors() == []


def test_a_real_cluster_is_asked_only_once_whether_it_is_a_testbed(page, stage):
    page.driver.get("about:blank")
    stage.set(tree(["a", "b"]))
    stage.script = iter([{}, {"edge_alive": False}])
    show(page, stage)
    page.until(lambda: page.sites(".faulty"))
    assert stage.truth_requests == 1
    assert not page.each(".roamer, .tether")
