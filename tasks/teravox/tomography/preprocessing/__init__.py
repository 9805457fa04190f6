"""Flat-field correction, defect repair and ring artefact removal."""
