"""HTTP as a shared cache speaks it, with no knowledge of video or of the cluster.

`server` parses connections into the requests of `protocol`. `origins` maps a request to a
configured origin and a cache key. `metadata` says what may be done with a response, by the rules of
`storing`, and `personal` finds the parts of one that belong to a single viewer. `lru` bounds every
table that outside input can grow.

`streams` moves a connection's bytes, in the clear or under TLS, which `handshakes` opens with the
`keyring` that `certificates` reads. `signatures` checks signed URLs, `other_sites` passes on what
is not for an origin, and `access_log` notes players' requests. `dialling` makes the sockets that
the edge dials with, and keeps their packets within the links' MTU.
"""
