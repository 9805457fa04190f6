"""The reference atlas: template, annotation, ontology, regions, meshes and siibra links."""
