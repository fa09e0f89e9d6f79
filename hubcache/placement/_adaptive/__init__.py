"""The parts of the `adaptive` strategy.

`forecast` predicts each unit's requests, pooled over a title's `renditions`, and `marginal_gains`
says what one more replica would save on each. `utility` multiplies the two. Each site's `eviction`
queue admits a passing unit that has more utility than what it displaces, and `rebalancer` now and
then orders the fills that pay.
"""
