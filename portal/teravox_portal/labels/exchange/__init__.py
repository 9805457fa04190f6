"""Labels and terms as files: CSV and GeoJSON."""
