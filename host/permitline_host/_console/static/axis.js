// What the timeline and the trends share: round ticks, and the width that they have to draw in.

import { redraw } from "./dom.js";

/** Multiples of `step` from `from` to `to`. */
export function multiples(from, to, step, shift = 0) {
  const first = Math.ceil((from - shift) / step);
  const count = Math.floor((to - shift) / step) - first + 1;
  return Array.from({ length: Math.max(0, count) }, (_, index) => (first + index) * step + shift);
}

/** The least of 1, 2 and 5 times a power of ten that is at least `least`. */
export function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].find((factor) => factor * power >= least) * power;
}

/** An element's width. Before it exists, this is a guess, and it is drawn again. */
export function widthOf(selector) {
  const width = document.querySelector(selector)?.clientWidth;
  if (!width) requestAnimationFrame(redraw);
  return Math.max(200, width ?? 600);
}
