// A directed graph. Its nodes are ordinary links over a drawing of the edges, so the keyboard reaches them.

import { classes, html, useLayoutEffect, useMemo } from "../lib/view.js";
import { Graph as Layout, layout } from "../vendor/dagre.js";
import { Icon } from "./icon.js";
import { useWidth } from "./size.js";

const NODE = { width: 184, height: 54 };
const NODE_WITH_FIGURES = { width: 204, height: 94 };
/** A node grows to fit its name, up to about 50 characters. */
const NODE_WIDTH_MAX = 460;
/** The padding, border and icon of a node, and a little for a zoomed text's rounding. */
const NODE_WIDTH_BESIDE_TEXT = 74;
const MARGIN = 20;
const ARROW = 7;
/** A graph that would have to shrink further scrolls instead. */
const SCALE_MIN = 0.72;
const UPRIGHT_BELOW_WIDTH = 560;

/**
 * @typedef {object} GraphNode
 * @property {string} id
 * @property {string} title
 * @property {string} note
 * @property {string} icon
 * @property {string} [href]
 * @property {Tone} [tone]
 * @property {boolean} [isData] holds data, as opposed to working on it
 * @property {boolean} [isCurrent]
 * @property {{ label: string, value: string, tone?: Tone }[]} [figures]
 *
 * @typedef {{ from: string, to: string, label?: string, isActive?: boolean }} GraphEdge
 * @typedef {{ x: number, y: number }} Point
 * @typedef {Point & { width: number, height: number }} Box
 */

const ruler = /** @type {CanvasRenderingContext2D} */ (document.createElement("canvas").getContext("2d"));

/** @type {(text: string, font: string) => number} */
function textWidth(text, font) {
  ruler.font = `${font} ${getComputedStyle(document.body).fontFamily}`;
  return Math.ceil(ruler.measureText(text).width);
}

/** The note of a node with figures changes as they do, so it does not count. @param {GraphNode} node */
function sizeOf({ title, note, figures }) {
  const { width, height } = figures ? NODE_WITH_FIGURES : NODE;
  const text = Math.max(textWidth(title, "bold 14px"), figures ? 0 : textWidth(note, "11.5px"));
  return { width: Math.min(NODE_WIDTH_MAX, Math.max(width, text + NODE_WIDTH_BESIDE_TEXT)), height };
}

/** @type {(nodes: GraphNode[], edges: GraphEdge[], isUpright: boolean) => any} */
function arrange(nodes, edges, isUpright) {
  const graph = new Layout({ multigraph: true });
  const [rankdir, ranksep] = isUpright ? ["TB", 36] : ["LR", 56];
  graph.setGraph({ rankdir, nodesep: 18, ranksep, marginx: MARGIN, marginy: MARGIN });
  for (const node of nodes) graph.setNode(node.id, sizeOf(node));
  edges.forEach(({ from, to, label }, index) => {
    graph.setEdge(from, to, label ? { width: label.length * 6.5, height: 16, labelpos: "c" } : {}, String(index));
  });
  layout(graph);
  return graph;
}

/**
 * Whether to draw from top to bottom: if the available width is narrow, or only that direction fits it.
 * @type {(laidOut: (isUpright: boolean) => any, availableWidth: number) => boolean}
 */
function standsUpright(laidOut, availableWidth) {
  const fits = (/** @type {boolean} */ isUpright) => laidOut(isUpright).graph().width * SCALE_MIN <= availableWidth;
  return availableWidth < UPRIGHT_BELOW_WIDTH || (!fits(false) && fits(true));
}

/**
 * The node that is drawn first among those that lead to the given ones.
 * @type {(graph: any, ids: string[], isUpright: boolean) => string}
 */
function sourceOf(graph, ids, isUpright) {
  const upstream = new Set(ids);
  for (const id of upstream) for (const before of graph.predecessors(id)) upstream.add(before);
  const along = (/** @type {string} */ id) => graph.node(id)[isUpright ? "y" : "x"];
  return [...upstream].sort((a, b) => along(a) - along(b))[0];
}

/**
 * A curve from the side of one box to the facing side of another, through the points that avoid the rest.
 * @type {(from: Box, to: Box, between: Point[], isUpright: boolean) => { line: string, head: string }}
 */
function curve(from, to, between, isUpright) {
  // `along` is the direction of the ranks.
  const turned = (/** @type {Point} */ { x, y }) => (isUpright ? { along: y, across: x } : { along: x, across: y });
  const at = (/** @type {number} */ along, /** @type {number} */ across) =>
    isUpright ? `${across},${along}` : `${along},${across}`;
  const half = (/** @type {Box} */ box) => (isUpright ? box.height : box.width) / 2;
  const [start, end] = [turned(from), turned(to)];
  const sign = Math.sign(end.along - start.along);
  // An edge that runs back keeps clear of the one that runs forth.
  const shift = sign < 0 ? 14 : 0;
  const first = { along: start.along + sign * half(from), across: start.across + shift };
  const last = { along: end.along - sign * (half(to) + ARROW), across: end.across + shift };
  const points = [first, ...between.map(turned), last];
  const bends = points.slice(1).map(({ along, across }, index) => {
    const middle = (points[index].along + along) / 2;
    return `C${at(middle, points[index].across)} ${at(middle, across)} ${at(along, across)}`;
  });
  return {
    line: `M${at(first.along, first.across)}${bends.join("")}`,
    head: `M${at(last.along, last.across - 4)}L${at(last.along + sign * ARROW, last.across)} ${at(last.along, last.across + 4)}z`,
  };
}

/** @param {{ node: GraphNode, box: Box }} props */
function NodeCard({ node, box }) {
  const { x, y, width, height } = box;
  const style = { left: `${x - width / 2}px`, top: `${y - height / 2}px`, width: `${width}px`, height: `${height}px` };
  return html`<a
    class=${classes("node", node.tone, node.isData && "data")}
    href=${node.href}
    aria-current=${node.isCurrent}
    style=${style}
  >
    <div class="node-name" title=${`${node.title}\n${node.note}`}>
      <span class="emblem"><${Icon} name=${node.icon} /></span>
      <div><strong>${node.title}</strong><small>${node.note}</small></div>
    </div>
    ${
      node.figures &&
      html`<dl>
        ${node.figures.map(
          ({ label, value, tone }) =>
            html`<div title=${value}>
              <dt>${label}</dt>
              <dd class=${tone && `toned ${tone}`}>${value}</dd>
            </div>`,
        )}
      </dl>`
    }
  </a>`;
}

/**
 * The layout changes only with the shape, so figures can change under the pointer. A graph that does not fit begins at
 * its current node, or at its source if it has none or `startsAtSource` is set.
 * @param {{ label: string, nodes: GraphNode[], edges: GraphEdge[], startsAtSource?: boolean }} props
 */
export function Graph({ label, nodes, edges: given, startsAtSource }) {
  const { ref, width: availableWidth } = useWidth();
  const ids = new Set(nodes.map(({ id }) => id));
  const edges = given.filter(({ from, to }) => from !== to && ids.has(from) && ids.has(to));
  const shape = JSON.stringify([
    nodes.map(({ id, title, note, figures }) => [id, title, !figures && note]),
    edges.map(({ from, to, label }) => [from, to, label]),
  ]);
  const layouts = useMemo(() => /** @type {any[]} */ ([]), [shape]);
  const laidOut = (/** @type {boolean} */ isUpright) =>
    (layouts[Number(isUpright)] ??= arrange(nodes, edges, isUpright));
  const isDrawn = availableWidth > 0 && ids.size > 0;
  // The outer width decides, since the inner one depends on the scroll bar that the decision brings.
  const isUpright = isDrawn && standsUpright(laidOut, ref.current?.offsetWidth ?? availableWidth);
  const graph = isDrawn ? laidOut(isUpright) : null;

  useLayoutEffect(() => {
    if (!graph || !ref.current) return;
    const current = nodes.find(({ isCurrent }) => isCurrent)?.id;
    const first = current && !startsAtSource ? current : sourceOf(graph, current ? [current] : [...ids], isUpright);
    const frame = ref.current.getBoundingClientRect();
    const index = nodes.findIndex(({ id }) => id === first);
    const node = ref.current.querySelectorAll(".node")[index].getBoundingClientRect();
    ref.current.scrollBy(
      node.x - frame.x - (frame.width - node.width) / 2,
      node.y - frame.y - (frame.height - node.height) / 2,
    );
  }, [graph]);

  /** @type {(edge: GraphEdge, index: number) => View} */
  function drawEdge({ from, to, label, isActive }, index) {
    const { points, x, y } = graph.edge(from, to, String(index));
    const between = points.length > 3 ? points.slice(2, -2) : label ? [{ x, y }] : [];
    const { line, head } = curve(graph.node(from), graph.node(to), between, isUpright);
    return html`<g class=${classes("edge", isActive && "active")}>
      <path class="line" d=${line} /><path class="head" d=${head} />
    </g>`;
  }

  /** @type {(edge: GraphEdge, index: number) => View} */
  function drawLabel({ from, to, label }, index) {
    const { x, y } = graph.edge(from, to, String(index));
    return label && html`<text x=${x} y=${y}>${label}</text>`;
  }

  function draw() {
    const { width, height } = graph.graph();
    const zoom = Math.max(SCALE_MIN, Math.min(1, Math.floor((availableWidth / width) * 100) / 100));
    return html`<div class="canvas" style=${{ width: `${width}px`, height: `${height}px`, zoom: String(zoom) }}>
      <svg width=${width} height=${height} aria-hidden="true">${edges.map(drawEdge)}${edges.map(drawLabel)}</svg>
      ${nodes.map((node) => html`<${NodeCard} key=${node.id} node=${node} box=${graph.node(node.id)} />`)}
    </div>`;
  }

  return html`<div class="graph" role="group" aria-label=${label} ref=${ref}>${graph && draw()}</div>`;
}
