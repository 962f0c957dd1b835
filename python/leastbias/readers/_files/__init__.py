"""From a path to its content: blocks of text, named arrays, or a JSON or TOML document."""
