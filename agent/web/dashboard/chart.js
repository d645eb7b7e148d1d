/**
 * @typedef {object} Series
 * @property {string} kind A class in the style sheet.
 * @property {"line" | "steps" | "dots"} shape
 * @property {number[][]} points Seconds before now, and the value.
 */

const MARGIN = { left: 34, right: 6, top: 8, bottom: 18 };

/**
 * @param {SVGSVGElement} svg
 * @param {number} windowS
 * @param {Series[]} series
 * @param {boolean} withAxes Without them, the values fill the height.
 */
export function draw(svg, windowS, series, withAxes) {
  const { width, height } = svg.getBoundingClientRect();
  const margin = withAxes ? MARGIN : { left: 1, right: 1, top: 4, bottom: 2 };
  const values = series.flatMap(({ points }) => points.map((point) => point[1]));
  const lowest = withAxes ? 0 : Math.min(...values);
  const highest = withAxes ? roundUp(Math.max(...values, 0)) : Math.max(...values, lowest + 0.01);
  const x = (/** @type {number} */ timeS) =>
    margin.left + (1 + timeS / windowS) * (width - margin.left - margin.right);
  const y = (/** @type {number} */ value) =>
    height -
    margin.bottom -
    ((value - lowest) / (highest - lowest)) * (height - margin.top - margin.bottom);

  svg.replaceChildren();
  if (withAxes) {
    for (const value of values.length ? [0, highest / 2, highest] : [0]) {
      add(svg, "path", { class: "grid", d: `M${x(-windowS)} ${y(value)}H${x(0)}` });
      add(svg, "text", { x: margin.left - 6, y: y(value) + 4, "text-anchor": "end" }, `${value}`);
    }
    for (let agoS = 0; agoS <= windowS; agoS += 60) {
      const anchor = agoS === 0 ? "end" : agoS === windowS ? "start" : "middle";
      const place = { x: x(-agoS), y: height - 2, "text-anchor": anchor };
      add(svg, "text", place, agoS ? `${agoS / 60} min ago` : "now");
    }
  }
  for (const { kind, shape, points } of series) {
    const moves = points.map(([timeS, value], index) => {
      if (index === 0 || shape === "dots") return `M${x(timeS)} ${y(value)}h0`;
      return shape === "steps" ? `H${x(timeS)}V${y(value)}` : `L${x(timeS)} ${y(value)}`;
    });
    add(svg, "path", { class: `${kind} ${shape}`, d: moves.join("") });
  }
}

/** The next number whose half is also short to write. */
function roundUp(/** @type {number} */ value) {
  const power = 10 ** Math.floor(Math.log10(value || 1));
  return Number(
    (power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= value) ?? 10)).toPrecision(2),
  );
}

/**
 * @param {SVGSVGElement} svg
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 */
function add(svg, tag, attributes, text = "") {
  const element = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  element.textContent = text;
}
