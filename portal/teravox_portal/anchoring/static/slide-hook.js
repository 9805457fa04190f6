// What the slide viewer's context menu offers at a spot of an anchored slide.

import { api } from "/static/js/api.js";

const MOST_NEIGHBOURS = 3;

/** `x` and `y` are in the slide's full-size pixels. */
export async function spotEntries({ slideId, x, y }) {
  const spot = await api("GET", `/api/slides/${slideId}/spot?${new URLSearchParams({ x, y })}`);
  if (!spot) return [];
  const others = spot.nearest.filter(({ link }) => !link.startsWith(`/slides/${slideId}#`));
  return [
    ...spot.volumes.map(({ name, link }) => ({ title: `Open this spot in the volume of ${name}`, href: link })),
    ...others.slice(0, MOST_NEIGHBOURS).map((one) => ({ title: `${one.name}, ${Math.round(one.distance_um)} µm away`, href: one.link })),
  ];
}
