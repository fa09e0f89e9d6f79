"""OpenFlow 1.3, as plain values and on the wire.

`rules` and `pipeline` describe flow entries, groups and tables, and `messages` what passes between
the controller and a switch. `codec` puts those values on the wire, within the part of a switch
that `sharing` gives hubcache. A `connection` matches replies to commands, on a socket that `app`
gets through os-ken, and `notices` lists those that fail. Only `codec` and `app` import os-ken.
"""
