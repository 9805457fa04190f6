"""Datasets with their slides and volumes: ingest, listing and published files."""
