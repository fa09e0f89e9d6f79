"""Clusters from other tools' network files.

`_formats` recognises a file by its content. `_link_list` reads a table into a `_survey`, and
`_graphs`, `_meshviewer` and `_terragraph` do so for lists of nodes and links, through `_records`.
`_attributes` reads the values, in the units of `_quantities`. `_convert` makes the survey a
cluster, with the delays, rates and radios of `_links` and the requests of `_demand`.
"""
