"""From files and arrays to checked series."""
