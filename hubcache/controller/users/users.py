"""Which user is at which site."""

from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class User:
    """A host on an access port."""

    address: str
    mac: str
    site: str
    port: int
    announced: bool = False
    """The mobile core attached this user, so silence does not detach them."""


class Users:
    """The attached users, by address."""

    def __init__(self) -> None:
        self._by_address: dict[str, User] = {}
        self._activity: dict[str, tuple[int, float]] = {}

    def __iter__(self) -> Iterator[User]:
        return iter(list(self._by_address.values()))

    def __len__(self) -> int:
        return len(self._by_address)

    def get(self, address: str) -> User | None:
        return self._by_address.get(address)

    def put(self, now: float, user: User) -> None:
        self._by_address[user.address] = user
        self._activity[user.address] = (0, now)

    def remove(self, address: str) -> None:
        del self._by_address[address], self._activity[address]

    def silence_s(self, now: float, address: str, packets: int) -> float:
        """How long the user's packet count, which the switch has just given, has stood still."""
        if packets != self._activity[address][0]:
            self._activity[address] = (packets, now)
        return now - self._activity[address][1]
