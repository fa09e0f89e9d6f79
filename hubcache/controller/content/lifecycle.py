"""The life of a replica, as a state machine.

A move makes before it breaks. The new replica goes from WANTED to STEERED while the old one is
RETIRING and still serves. Then the old one's rules are withdrawn, and once every switch has
confirmed that, its edge may let it go:

    WANTED -> FILLING -> READY -> STEERED -> RETIRING -> DRAINING -> RELEASED
               |   ^       ^                    |           |
               v   |       +---- planned again -+-----------+
              RETRYING

Events come from four places: the plan, the edges, the switches' barriers, and `Replicas`, which
watches room and time. They cross in flight, so one may arrive that no longer applies. An event with
no entry in `TRANSITIONS` is such a one, and changes nothing.
"""

from dataclasses import dataclass
from enum import IntEnum, auto

from hubcache._messages import Unit


class State(IntEnum):
    """Where a replica is in its life."""

    WANTED = auto()
    """Planned, but its edge has not been told, as the cache may lack room."""
    FILLING = auto()
    """Pinned and partial. The edge fetches the rest once `Pacing` lets it, or keeps it as players
    ask for it."""
    RETRYING = auto()
    """The fill failed, and will be ordered again."""
    READY = auto()
    """Whole, with its rules on their way to the switches."""
    STEERED = auto()
    RETIRING = auto()
    """No longer planned, but still serving until a successor is whole."""
    DRAINING = auto()
    """Its rules are withdrawn, and the switches have yet to confirm."""
    RELEASED = auto()


class Event(IntEnum):
    """What can happen to a replica."""

    PLANNED = auto()
    UNPLANNED = auto()
    FETCH = auto()
    """It is time to order the edge: there is room, a retry is due, or the rest may be fetched."""
    WHOLE = auto()
    CONFIRMED = auto()
    """The switches hold the rules for the state that it is in."""
    SUPERSEDED = auto()
    NEEDED = auto()
    """The plan has come to want the unit again, and it is the last whole copy."""
    FILL_FAILED = auto()
    GIVEN_UP = auto()
    LOST = auto()
    """Its edge has evicted or purged it, or found it damaged."""
    EDGE_DOWN = auto()


_FAULTS_WHEN_WHOLE = {Event.LOST: State.RELEASED, Event.EDGE_DOWN: State.RELEASED}

TRANSITIONS: dict[State, dict[Event, State]] = {
    State.WANTED: {
        Event.FETCH: State.FILLING,
        Event.UNPLANNED: State.RELEASED,
        Event.EDGE_DOWN: State.RELEASED,
    },
    State.FILLING: {
        Event.FETCH: State.FILLING,
        Event.WHOLE: State.READY,
        Event.UNPLANNED: State.RELEASED,
        Event.FILL_FAILED: State.RETRYING,
        Event.EDGE_DOWN: State.RELEASED,
    },
    State.RETRYING: {
        Event.FETCH: State.FILLING,
        Event.WHOLE: State.READY,
        Event.UNPLANNED: State.RELEASED,
        Event.GIVEN_UP: State.RELEASED,
        Event.EDGE_DOWN: State.RELEASED,
    },
    State.READY: {
        Event.CONFIRMED: State.STEERED,
        Event.UNPLANNED: State.RETIRING,
        **_FAULTS_WHEN_WHOLE,
    },
    State.STEERED: {
        Event.UNPLANNED: State.RETIRING,
        **_FAULTS_WHEN_WHOLE,
    },
    State.RETIRING: {
        Event.SUPERSEDED: State.DRAINING,
        Event.PLANNED: State.READY,
        **_FAULTS_WHEN_WHOLE,
    },
    State.DRAINING: {
        Event.CONFIRMED: State.RELEASED,
        Event.NEEDED: State.RETIRING,
        Event.PLANNED: State.READY,
        **_FAULTS_WHEN_WHOLE,
    },
    State.RELEASED: {},
}

PARTIAL = frozenset({State.WANTED, State.FILLING, State.RETRYING})
SERVING = frozenset({State.READY, State.STEERED, State.RETIRING})
"""Rules may point at it."""
PINNED = frozenset(State) - {State.WANTED, State.RELEASED}
"""It takes room at its edge."""


@dataclass(slots=True, eq=False)
class Replica:
    """One unit at one site."""

    site: int
    unit: Unit
    fill: bool
    """Whether its edge fetches what is missing, and does not wait for players to."""
    state: State = State.WANTED
    steps: int = 0
    """The transitions so far, which tell a barrier for this state from one for an earlier."""
    failures: int = 0
    retry_at: float = 0.0

    @property
    def ready(self) -> bool:
        return self.state in SERVING

    @property
    def partial(self) -> bool:
        return self.state in PARTIAL

    @property
    def filling(self) -> bool:
        return self.fill and self.state in PARTIAL
