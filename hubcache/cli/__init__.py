"""The command line.

`_main` makes a command of each module in `_commands`, and turns failures into exit statuses. A
command parses its flags, imports what it needs only when it runs, and prints through `_output`. The
other modules hold flags and tables that several commands share.
"""

__all__: list[str] = []
