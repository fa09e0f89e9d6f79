"""`solve` with a strategy in a user's file."""

import json
import signal

import pytest

from hubcache import HubcacheError, InputError
from hubcache.cli._commands.solve import command


@pytest.fixture
def solve(tmp_path, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cluster.yaml").write_text(
        "{hub: r0, sites: [{name: r0, cache: 1}], backhaul: {delay_ms: 9}, "
        "videos: [{name: a, size: 1}, {name: b, size: 1}], requests: [{site: r0, video: a}]}"
    )

    def solve(placement):
        (tmp_path / "own.py").write_text(
            "from hubcache.placement import Solution, Strategy\n"
            "class Own(Strategy):\n"
            "    def place(self, problem):\n"
            f"        return Solution({placement})\n"
        )
        command(tmp_path / "cluster.yaml", "mine=own.py:Own", as_json=True)

    return solve


def test_a_strategy_in_a_file_is_reported_under_its_label(solve, capsys):
    solve("problem.demand > 0")
    result = json.loads(capsys.readouterr().out)
    assert (result["strategy"], result["placement"]) == ("mine", {"a": ["r0"], "b": []})


@pytest.mark.parametrize(
    ("placement", "cause"),
    [
        ("problem.demand >= 0", "mine failed: .* overfills the cache of r0"),
        ("problem.demand.T > 0", r"is \(2, 1\), not \(1, 2\)"),
        ("1 / 0", 'own.py", line 4, in place'),
    ],
)
def test_a_strategy_that_fails_is_not_bad_input(solve, placement, cause):
    with pytest.raises(HubcacheError, match=cause) as raised:
        solve(placement)
    assert not isinstance(raised.value, InputError)
