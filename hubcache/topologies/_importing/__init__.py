"""Networks in other formats: `_formats` reads a survey, and `_convert` makes it a cluster."""
