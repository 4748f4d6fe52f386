// Axes and marks in an SVG element. A point beyond the axes is drawn on their edge.

import { clock, number, shortened } from "./text.js";

const TIME_STEPS = [5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 10800, 21600, 43200, 86400];
const CHARACTER = 6.5; // pixels

export const colour = (index) => `c${index % 6}`;

/** The range of the values with a margin, never empty. */
export function extent(values, margin = 0.06) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (!(low <= high)) return [0, 1];
  const room = Math.max((high - low) * margin, Math.abs(high) * (high > low ? 1e-14 : 0.01)) || 1;
  return [low - room, high + room];
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}

function ticks({ range: [low, high], time, whole }, most) {
  const least = Math.max((high - low) / Math.max(most, 2), whole ? 1 : 0);
  const step = (time && TIME_STEPS.find((each) => each >= least)) || roundStep(least);
  const first = Math.ceil(low / step);
  const values = Array.from({ length: 20 }, (_, index) => (first + index) * step);
  const label = (value) => {
    if (!time) return number(value, step);
    if (step >= 86400) return new Date(1000 * value).toLocaleDateString("en-CA");
    return clock(value).slice(0, step < 60 ? 8 : 5);
  };
  return values.filter((value) => value <= high).map((value) => [value, label(value)]);
}

export class Plot {
  /** An axis is { range, name, time, whole }. A bare plot draws none. */
  constructor(svg, x, y, { bare = false } = {}) {
    const { width, height } = svg.getBoundingClientRect();
    svg.replaceChildren();
    Object.assign(this, { svg, x, y, left: 1, right: width - 1, top: 2, bottom: height - 1 });
    if (!bare) this.#drawAxes(width, height);
  }

  #drawAxes(width, height) {
    const widest = (marks) => CHARACTER * Math.max(4, ...marks.map(([, label]) => label.length));
    this.top = this.y.name ? 22 : 8;
    this.bottom = height - (this.x.name ? 34 : 20);
    const rows = ticks(this.y, (this.bottom - this.top) / 28);
    this.left = widest(rows) + 10;
    this.right = width - 6;
    const room = Math.max(widest(ticks(this.x, 8)) + 20, 56);
    for (const [value, label] of rows) {
      const at = this.#down(value);
      this.#add("path", "grid", { d: `M${this.left},${at}H${this.right}` });
      this.#write(label, this.left - 7, at + 4, "end");
    }
    for (const [value, label] of ticks(this.x, (this.right - this.left) / room)) {
      const at = this.#across(value);
      this.#add("path", "grid", { d: `M${at},${this.top}V${this.bottom}` });
      if (at + (CHARACTER * label.length) / 2 < width) this.#write(label, at, this.bottom + 15, "middle");
    }
    if (this.y.name) this.#write(shortened(this.y.name, 50), 0, 13, "start", "name");
    if (this.x.name) this.#write(shortened(this.x.name, 50), this.right, height - 4, "end", "name");
  }

  #across(value) {
    return scaled(value, this.x.range, this.left, this.right);
  }

  #down(value) {
    return scaled(value, this.y.range, this.bottom, this.top);
  }

  #at([x, y]) {
    return `${this.#across(x)},${this.#down(y)}`;
  }

  #add(tag, className, attributes) {
    const node = document.createElementNS(this.svg.namespaceURI, tag);
    for (const [name, value] of Object.entries({ class: className, ...attributes })) {
      node.setAttribute(name, value);
    }
    return this.svg.appendChild(node);
  }

  #write(text, x, y, anchor, className = "") {
    this.#add("text", className, { x, y, "text-anchor": anchor }).textContent = text;
  }

  holds(point) {
    return [this.x, this.y].every(({ range }, axis) => range[0] <= point[axis] && point[axis] <= range[1]);
  }

  line(points, className) {
    const d = `M${points.map((point) => this.#at(point)).join("L")}h0`;
    if (points.length) this.#add("path", className, { d });
  }

  /** Only the parts that lie within the axes. */
  clippedLine(points, className) {
    const step = (point, at) => `${at && this.holds(points[at - 1]) ? "L" : "M"}${this.#at(point)}`;
    const d = points.map((point, at) => (this.holds(point) ? step(point, at) : "")).join("");
    this.#add("path", className, { d });
  }

  dots(points, className) {
    const d = points.map((point) => `M${this.#at(point)}h0`).join("");
    if (points.length) this.#add("path", `dots ${className}`, { d });
  }

  cross(point) {
    this.#add("path", "line ink centre", { d: `M${this.#at(point)}m-6,0h12m-6,-6v12` });
  }

  /** Full-height bands, each [from, to], and wide enough to see. */
  marks(spans, className) {
    const bands = spans.map(([from, to]) => {
      const end = this.#across(to);
      const start = Math.min(this.#across(from), end - 2);
      return `M${start},${this.top}H${end}V${this.bottom}H${start}z`;
    });
    if (spans.length) this.#add("path", `mark ${className}`, { d: bands.join("") });
  }

  /** In the top right corner. */
  remark(text) {
    this.#write(text, this.right, 13, "end", "remark");
  }
}

function scaled(value, [low, high], from, to) {
  const share = Math.min(Math.max((value - low) / (high - low), 0), 1) || 0;
  return Math.round(10 * (from + share * (to - from))) / 10;
}
