"""The HTML report.

`data` picks the figures out of a result and finds their spread over seeds, `plots` draws them as
SVG, and `page` puts both in one file.
"""
