"""Readings as engineers have them: a table of meters or a recorded series, in CSV, Excel, Parquet or a DataFrame."""

from ecsim.formats.tables.meters import with_readings, with_stated_readings

__all__ = ["with_readings", "with_stated_readings"]
