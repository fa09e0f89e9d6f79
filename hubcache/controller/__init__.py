"""The SDN controller on the hub.

`server` holds the sockets, the clock and the planning thread, and hands every event to the
`Controller` in `core`, which only routes them. `network` keeps the tables of the `switches` in step
with the links and the `users`, in the vocabulary of `openflow`. `content` turns the edges' reports
into a plan, and the plan into replicas. `steering` joins the two halves: it gives each switch a
rule for each unit that has a ready replica, on the strategy's `advice`. While links are busy,
`balancing` splits the traffic over replicas and paths. Nothing outside `server` and `openflow.app`
opens a socket or decides by the clock, so the logic is tested among fakes.
"""

__all__: list[str] = []
