"""OpenFlow 1.3, as plain values and on the wire.

`rules` and `pipeline` describe flow entries, groups and tables, and `messages` what passes between
the controller and a switch. `codec` turns those values into os-ken's objects and back, for the
os-ken application in `app`. No other module imports os-ken.
"""
