"""Which user is at which site."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address

from hubcache.topologies._settings import Addressing


@dataclass(frozen=True, slots=True)
class User:
    """A host on an access port."""

    address: str
    mac: str
    site: str
    port: int
    announced: bool = False
    """The mobile core attached this user, so silence does not detach them."""
    vlan: int | None = None
    """The tag on its frames, which they carry only on the access port."""


def address_fault(plan: Addressing, address: str) -> str | None:
    """Why no user can have this address."""
    if IPv4Address(address) not in plan.user_prefix:
        return f"{address} is outside addressing.user_prefix, {plan.user_prefix}"
    if IPv4Address(address) == plan.user_gateway:
        return f"{address} is the users' gateway"
    return None


class Users:
    """The attached users, by address."""

    def __init__(self) -> None:
        self._by_address: dict[str, User] = {}
        self._activity: dict[str, tuple[int, float]] = {}
        self._macs: Counter[str] = Counter()

    def __iter__(self) -> Iterator[User]:
        return iter(list(self._by_address.values()))

    def __len__(self) -> int:
        return len(self._by_address)

    def get(self, address: str) -> User | None:
        return self._by_address.get(address)

    def has_mac(self, mac: str) -> bool:
        return mac in self._macs

    def put(self, now: float, user: User) -> None:
        if user.address in self._by_address:
            self.remove(user.address)
        self._macs[user.mac] += 1
        self._by_address[user.address] = user
        self._activity[user.address] = (0, now)

    def remove(self, address: str) -> None:
        mac = self._by_address.pop(address).mac
        del self._activity[address]
        self._macs[mac] -= 1
        if not self._macs[mac]:
            del self._macs[mac]

    def silence_s(self, now: float, address: str, packets: int) -> float:
        """How long the user's packet count, which the switch has just given, has stood still."""
        if packets != self._activity[address][0]:
            self._activity[address] = (packets, now)
        return now - self._activity[address][1]
