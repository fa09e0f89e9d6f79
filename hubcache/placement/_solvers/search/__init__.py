"""Local search over placements, for any cost that is a sum over videos.

Arrays in this package are indexed [video, site], so that one video's numbers lie together.
"""
