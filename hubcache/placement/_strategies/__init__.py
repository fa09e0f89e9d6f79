"""The built-in strategies. Each module is one, named after it, and sets `STRATEGY` to its class."""
