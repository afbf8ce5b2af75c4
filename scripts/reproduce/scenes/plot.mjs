// Each method's accuracy and time at each budget, side by side, as an SVG file's text.
import * as Plot from "@observablehq/plot";
import { parseHTML } from "linkedom";
import { COLOURS } from "../../../dist/report/page/plot.js";
import { BUDGETS } from "./methods.mjs";

/**
 * @typedef {{ value: number, low: number, high: number }} Figure
 * @typedef {{ name: string, keep: number, accuracy: Figure, milliseconds: Figure }} Point
 */

const HEIGHT = 520;
const [LEFT_WIDTH, RIGHT_WIDTH] = [520, 340];
const KEEPS = Object.values(BUDGETS);
const SCALES = {
  color: { domain: KEEPS, range: [COLOURS.blue, COLOURS.green, COLOURS.orange] },
  symbol: { domain: KEEPS, range: ["circle", "square", "triangle"] },
};

/**
 * @param {Point[]} points the dense model's first
 * @param {"accuracy" | "milliseconds"} measure
 * @param {Plot.PlotOptions} options
 * @param {Record<string, number>} [levels] to draw beside the dense model's
 */
function panel([dense, ...points], measure, options, levels = {}) {
  const rows = points.map((point) => ({ ...point, ...point[measure] }));
  const lines = Object.entries({ dense: dense[measure].value, ...levels });
  const names = [...new Set(rows.map(({ name }) => name))];
  const marks = KEEPS.flatMap((keep, index) => {
    const [own, shared] = [rows.filter((row) => row.keep === keep), { y: "name", dy: 9 * (index - 1) }];
    return [
      Plot.ruleY(own, { ...shared, x1: "low", x2: "high", stroke: "keep" }),
      Plot.dot(own, { ...shared, x: "value", fill: "keep", symbol: "keep", r: 3 }),
    ];
  });
  const svg = Plot.plot({
    ariaLabel: measure,
    document: parseHTML("<!doctype html><html><body></body></html>").document,
    ...{ height: HEIGHT, marginTop: 48, marginBottom: 44, style: { fontSize: "12px" }, ...SCALES, ...options },
    y: { type: "band", domain: names, label: null, tickSize: 0, padding: 0, ...options.y },
    marks: [
      Plot.ruleY(
        names.filter((_, index) => index % 2 === 0),
        { y: (name) => name, stroke: "#f1f3f5", strokeWidth: 35 },
      ),
      Plot.ruleX(lines, { x: ([, x]) => x, stroke: COLOURS.grey, strokeDasharray: "4 3" }),
      Plot.text(lines, { x: ([, x]) => x, text: ([name]) => name, frameAnchor: "top", dy: -15 }),
      ...marks,
    ],
  });
  svg.setAttribute("role", "img");
  // Its rules are for a web page.
  svg.querySelector("style")?.remove();
  return svg.outerHTML;
}

/**
 * @param {Point[]} points
 * @param {number} chance in per cent
 */
export function plotOf(points, chance) {
  const axis = /** @type {const} */ ({ labelAnchor: "center", labelArrow: "none", labelOffset: 38 });
  const [accuracy, time] = [
    { width: LEFT_WIDTH, marginLeft: 112, x: { ...axis, domain: [0, 100], label: "Right answers, %" } },
    { width: RIGHT_WIDTH, y: { axis: null }, x: { ...axis, zero: true, nice: true, label: "First token, ms" } },
  ];
  const keys = Object.keys(BUDGETS).map(
    (share, index) => `<tspan dx="16" fill="${SCALES.color.range[index]}">${"●■▲"[index]} ${share}</tspan>`,
  );
  const size = `width="${LEFT_WIDTH + RIGHT_WIDTH}" height="${HEIGHT}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} color="${COLOURS.ink}" font-family="system-ui, sans-serif">
<title>Right answers and the time to the first token, by method and budget</title>
<rect ${size} fill="white"/>
${panel(points, "accuracy", accuracy, { chance })}
<g transform="translate(${LEFT_WIDTH})">${panel(points, "milliseconds", time)}</g>
<text x="112" y="18" font-size="13" fill="currentColor">A toy LLaVA on unseen scenes, keeping${keys.join("")}</text>
</svg>
`;
}
