"""Finding the bytes that a request wants.

`cache` answers from the store, joins a `shared_fetch` that is under way, or starts one. A shared
fetch reads its body through a `transfer`, which falls back between sources and resumes after a cut,
with the single requests of `upstream`. `manifest_loader` uses the cache to read manifests that no
player is fetching, and `slices` works out which bytes of a large file to ask for.

An `inspection` describes each reply before it is shared. `grants` keeps each web page's CORS
headers, `small_replies` the redirects, errors and preflights, and `outages` the origins that have
gone silent. `interim` passes 1xx replies on, and `reading` reads an answer into memory.
`signs_of_life` notes who has been heard from, and which origins give only errors.
"""
