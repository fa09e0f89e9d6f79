"""What the edge knows of video.

`manifests` parses DASH and HLS. `catalogue` cuts their renditions into units and finds the unit of
a URL, and `slicing` does that for a large file that no manifest lists. `inventory` watches the
store, to know which units are whole and to keep the pinned ones.
"""
