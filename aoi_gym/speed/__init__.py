"""The measurements behind ``aoi-gym speed``."""
