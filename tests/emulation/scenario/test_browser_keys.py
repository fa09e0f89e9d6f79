"""What a scenario may ask of each player."""

import pytest

from hubcache._documents import validate
from hubcache._errors import InputError
from hubcache.emulation.scenario.scenario import Scenario


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"player": "hlsjs"}, "hlsjs does not play DASH"),
        ({"player": "shaka", "abr": "bola"}, "abr: shaka has no bola rule"),
        ({"cmcd": True}, "cmcd: only dashjs, hlsjs, shaka send it"),
        ({"query": "token=a b"}, "query: "),
    ],
)
def test_what_a_player_cannot_do_is_refused(keys, cause):
    cluster = {"hub": "hub", "sites": [{"name": "hub"}]}
    with pytest.raises(InputError, match=cause):
        validate(Scenario, {"cluster": cluster, "players": {"count": 1, **keys}}, "scenario")
