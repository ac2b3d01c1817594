"""From bytes to a sheet, or to named arrays."""
