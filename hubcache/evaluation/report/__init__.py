"""The HTML report.

`data` picks the figures out of a result and finds their spread over seeds, and `plots` draws them
as SVG. `links` draws the load on each link and `timelines` an emulation over time. `page` puts it
all in one file. `print_figures` draws the same plots for a paper.
"""
