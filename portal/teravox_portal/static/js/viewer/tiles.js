// A Zoomify folder as a layer. OpenLayers' own source miscounts groups for tiles other than 256
// pixels wide, and asks for tiles beyond a tier that was rounded down.

import { extentOf } from "./coordinates.js";

const TILES_PER_GROUP = 256;

/** Columns and rows of each tier, from the smallest. */
function tierGrids({ width_px, height_px, tile_px, rounding }) {
  const round = rounding === "up" ? Math.ceil : Math.floor;
  const sizes = [[width_px, height_px]];
  while (Math.max(...sizes[0]) > tile_px) {
    sizes.unshift(sizes[0].map((side) => Math.max(1, round(side / 2))));
  }
  return sizes.map((size) => size.map((side) => Math.ceil(side / tile_px)));
}

/** Tiles at the right and lower edge are smaller, and would be stretched. */
function padded(image, side) {
  if (image.width === side && image.height === side) return image;
  const canvas = Object.assign(document.createElement("canvas"), { width: side, height: side });
  canvas.getContext("2d").drawImage(image, 0, 0);
  return canvas;
}

function loaded(src) {
  return new Promise((resolve, onerror) => {
    const image = Object.assign(new Image(), { onload: () => resolve(image), onerror, src });
  });
}

export function tileLayer(slide, projection) {
  const grids = tierGrids(slide);
  const extent = extentOf(slide.width_px, slide.height_px);
  const tileGrid = new ol.tilegrid.TileGrid({
    extent,
    sizes: grids,
    tileSize: slide.tile_px,
    resolutions: grids.map((_, tier) => 2 ** (grids.length - 1 - tier)),
  });

  async function loader(tier, column, row) {
    const before = grids.slice(0, tier).reduce((sum, [columns, rows]) => sum + columns * rows, 0);
    const group = Math.floor((before + row * grids[tier][0] + column) / TILES_PER_GROUP);
    const image = await loaded(`${slide.tiles}/TileGroup${group}/${tier}-${column}-${row}.jpg`);
    return padded(image, slide.tile_px);
  }

  // Between two tiers the finer is taken, so that nothing is blurred by enlarging.
  const drawing = { zDirection: -1, wrapX: false, transition: 0 };
  const source = new ol.source.ImageTile({ loader, tileGrid, projection, ...drawing });
  return new ol.layer.Tile({ source, extent });
}
