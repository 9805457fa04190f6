"""The centre of rotation, the angles and the positions of a mosaic's tiles."""
