"""The services and the command line: thin adapters over the tierfed library. Not an API."""
