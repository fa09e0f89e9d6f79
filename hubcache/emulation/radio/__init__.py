"""Radio models and the files that feed them. Nothing here touches a network or a clock.

`series` is a value over time, which `logs` reads from throughput logs, rain gauges and signal
levels, through `sheets`. `rain` turns a rain rate into a fade. `tracks` moves viewers, `sumo`
reads their tracks from floating-car data, and `cells` gives a moving viewer its cell and its rate.
"""
