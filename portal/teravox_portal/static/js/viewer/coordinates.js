// The slide counts pixels from the centre of its top left one, with y downwards. The map's y is up.

/** From the slide to the map, or back: a position, or nested lists of them. */
export const flipped = (coordinates) =>
  Array.isArray(coordinates[0]) ? coordinates.map(flipped) : [coordinates[0], 0 - coordinates[1]];

export const extentOf = (width, height) => [-0.5, 0.5 - height, width - 0.5, 0.5];

export function toShape({ type, coordinates }) {
  return new ol.geom[type](flipped(coordinates));
}

export function toGeoJson(shape) {
  const rounded = (c) => (Array.isArray(c) ? c.map(rounded) : Math.round(c * 100) / 100);
  return { type: shape.getType(), coordinates: rounded(flipped(shape.getCoordinates())) };
}

/** A length in the unit that suits it, or in pixels if their size is unknown. */
export function lengthText(pixels, slide) {
  const um = pixels * slide.pixel_size_um;
  if (!slide.pixel_size_um) return `${Math.round(pixels).toLocaleString("en")} px`;
  return um < 999.5 ? `${Number(um.toPrecision(3))} µm` : `${Number((um / 1000).toPrecision(3))} mm`;
}
