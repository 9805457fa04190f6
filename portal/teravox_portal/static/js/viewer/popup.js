// A panel over the slide, beside a pixel and always within sight.

import { h } from "../dom.js";

const GAP_PX = 28;
const EDGE_PX = 8;

export function openPopup(id, [x, y], content) {
  const stage = document.getElementById("stage");
  const popup = h("div", { id, class: "floating popup", role: "dialog" }, content);
  const within = (start, length, room) => Math.max(EDGE_PX, Math.min(start, room - length - EDGE_PX));
  const observer = new ResizeObserver(() => {
    const { offsetWidth: width, offsetHeight: height } = popup;
    const left = x + GAP_PX + width > stage.clientWidth ? x - GAP_PX - width : x + GAP_PX;
    popup.style.left = `${within(left, width, stage.clientWidth)}px`;
    popup.style.top = `${within(y - GAP_PX, height, stage.clientHeight)}px`;
  });
  stage.append(popup);
  observer.observe(popup);
  return () => {
    observer.disconnect();
    popup.remove();
  };
}
