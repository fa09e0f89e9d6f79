"""Where a group's viewers are, and what their own links to the cells are like."""

from hubcache._documents import Document


class Access(Document):
    """The keys of a group of players that concern their radio links."""
