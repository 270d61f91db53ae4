"""The HTML book: `pages` gathers its sources, `conf` configures Sphinx, and `build` runs it."""
