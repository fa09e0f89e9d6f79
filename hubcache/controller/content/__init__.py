"""The caching half of the controller.

`edges` holds the control channels and knows which edges are alive. `manager` reads their reports:
units go to `catalogue`, players' positions to `viewers` and on to `wishes`, and demand to
`planning`, which queues it for the strategy. The strategy's changes, and whatever the edges say of
their caches, go to `replicas`, which takes each replica through the state machine of `lifecycle`
and orders the edges. `pacing` holds fills back while their links are busy, and `prefetch` covers
what no plan does.
"""
