// What the section and the locators share: sharp canvases, one drawing a frame, and dragging.

/** A cleared context that counts in CSS pixels. */
export function freshContext(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((n) => Math.round(n * devicePixelRatio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.reset();
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

/** [left, top, width, height] of a picture of this aspect that just fits into the canvas. */
export function fitted(canvas, aspect, margin = 0) {
  const width = Math.min(canvas.clientWidth - 2 * margin, (canvas.clientHeight - 2 * margin) * aspect);
  return [(canvas.clientWidth - width) / 2, (canvas.clientHeight - width / aspect) / 2, width, width / aspect];
}

export const toFractions = ([left, top, width, height], [x, y]) => [(x - left) / width, (y - top) / height];
export const toPixels = ([left, top, width, height], [x, y]) => [left + x * width, top + y * height];

export function pointerOn(canvas, event) {
  const { left, top } = canvas.getBoundingClientRect();
  return [event.clientX - left, event.clientY - top];
}

/** A function that has `draw` called before the next frame, however often it is called. */
export function oncePerFrame(draw) {
  let waiting = false;
  return () => {
    if (!waiting) requestAnimationFrame(() => ((waiting = false), draw()));
    waiting = true;
  };
}

/** `begin(pixel, event)` gives the function that follows the pointer, or nothing. */
export function onDrag(canvas, begin, end) {
  let follow;
  canvas.addEventListener("pointerdown", (event) => {
    if (event.button === 2) return;
    canvas.setPointerCapture(event.pointerId);
    follow = begin(pointerOn(canvas, event), event);
  });
  canvas.addEventListener("pointermove", (event) => follow?.(pointerOn(canvas, event)));
  canvas.addEventListener("lostpointercapture", () => {
    follow = undefined;
    end();
  });
}

export function circle(context, [x, y], radius, colour) {
  for (const [lineWidth, strokeStyle] of [[4, "#000a"], [2, colour]]) {
    Object.assign(context, { lineWidth, strokeStyle }).beginPath();
    context.arc(x, y, radius, 0, 2 * Math.PI);
    context.stroke();
  }
}
