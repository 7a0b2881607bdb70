"""Users' files: TOML, tables and SBML."""
