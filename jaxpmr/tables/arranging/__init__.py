"""From a sheet to samples by variables by stages."""
