"""Clusters from other tools' network files.

`_formats` recognises a file, and `_graphs` or `_link_list` reads it into a `_survey`, with the
units of `_attributes`. `_convert` makes that a cluster, with the delays and rates of `_links` and
the requests of `_demand`.
"""
