// Shows the SVG that the server drew, and lets the user pan, zoom and select.

import { byId } from "./dom.js";

const [LEAST_SCALE, LEGIBLE_SCALE, GREATEST_SCALE] = [0.02, 0.75, 3];
const TOOLS_HEIGHT = 48;
const DRAG_PIXELS = 4;
const GLIDE = { duration: 220, easing: "ease-out" };

const [canvas, sheet] = ["canvas", "sheet"].map(byId);
const camera = { x: 0, y: 0, scale: 1 };

/** Each box's subject and position: the nodes first and then the folds, which is how arrows number them. */
let cards = [];
let size = { width: 0, height: 0 };

/** Replaces the drawing. With `stay`, the start node keeps its position and the other boxes glide to theirs. */
export function draw({ svg, picture }, stay, { pick, follow }) {
  const drawing = new DOMParser().parseFromString(svg, "image/svg+xml").documentElement;
  const [before, focused] = [cards, cards.find((card) => card.box === document.activeElement)];
  const folds = picture.folds.map((fold) => ({ ...fold, id: picture.nodes[fold.node].id }));
  cards = [...drawing.querySelectorAll(".node, .fold")].map((box, at) => {
    const [what, { e: x, f: y }] = [picture.nodes[at] ?? folds[at - picture.nodes.length], box.transform.baseVal[0].matrix];
    return { what, box, x, y, key: keyOf(what) };
  });
  cards.forEach(({ what, box }, at) => {
    box.setAttribute("tabindex", 0);
    box.setAttribute("role", "button");
    box.onclick = () => pick(what);
    box.ondblclick = () => what.side || follow(what.id);
    box.onkeydown = (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      event.shiftKey ? box.ondblclick() : pick(what);
    };
    box.onpointerenter = () => light(at);
    box.onpointerleave = () => light(null);
  });
  sheet.replaceChildren(drawing);
  size = { width: drawing.width.baseVal.value, height: drawing.height.baseVal.value };
  if (stay && before.length) glideFrom(before);
  else fit(LEGIBLE_SCALE);
  cards.find((card) => card.key === focused?.key)?.box.focus({ preventScroll: true });
}

export function clear() {
  cards = [];
  sheet.replaceChildren();
}

export function mark(selected) {
  for (const { box, key } of cards) box.classList.toggle("selected", key === (selected && keyOf(selected)));
}

const keyOf = ({ id, side }) => `${side ?? "node"} ${id}`;

function light(at) {
  for (const arrow of sheet.querySelectorAll(".arrow")) {
    arrow.classList.toggle("lit", [arrow.dataset.from, arrow.dataset.to].includes(String(at)));
  }
}

function glideFrom(before) {
  const [dx, dy] = [cards[0].x - before[0].x, cards[0].y - before[0].y];
  move(-dx * camera.scale, -dy * camera.scale);
  if (matchMedia("(prefers-reduced-motion)").matches) return;
  const places = new Map(before.map((card) => [card.key, card]));
  let hasMoved = false;
  for (const { box, key, x, y } of cards) {
    const was = places.get(key);
    hasMoved ||= !was || was.x + dx !== x || was.y + dy !== y;
    box.animate(was ? { translate: [`${was.x + dx - x}px ${was.y + dy - y}px`, "0 0"] } : { opacity: [0, 1] }, GLIDE);
  }
  if (hasMoved) sheet.querySelectorAll(".arrow").forEach((arrow) => arrow.animate({ opacity: [0, 0.2, 1] }, GLIDE));
}

function move(dx, dy) {
  camera.x += dx;
  camera.y += dy;
  sheet.style.transform = `translate(${camera.x}px, ${camera.y}px) scale(${camera.scale})`;
}

function zoom(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
  const ratio = Math.min(GREATEST_SCALE, Math.max(LEAST_SCALE, camera.scale * factor)) / camera.scale;
  camera.scale *= ratio;
  move((camera.x - x) * (ratio - 1), (camera.y - y) * (ratio - 1));
}

/** Zooms to fit the whole drawing. If that needs a scale below `least`, shows the area around the start node. */
function fit(least = LEAST_SCALE) {
  if (!cards.length) return;
  const [width, height, [start]] = [canvas.clientWidth, canvas.clientHeight - TOOLS_HEIGHT, cards];
  const scale = Math.max(least, Math.min(1.15, width / size.width, height / size.height));
  const offset = (room, length, centre) =>
    length * scale <= room ? (room - length * scale) / 2 : Math.min(0, Math.max(room - length * scale, room / 2 - centre * scale));
  const box = start.box.getBBox();
  camera.x = offset(width, size.width, start.x + box.width / 2);
  camera.y = offset(height, size.height, start.y + box.height / 2);
  camera.scale = scale;
  move(0, 0);
}

canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  const { left, top } = canvas.getBoundingClientRect();
  const pixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? event.deltaY : 30 * event.deltaY;
  zoom(Math.exp(-pixels / 500), event.clientX - left, event.clientY - top);
}, { passive: false });

canvas.onpointerdown = (down) => {
  if (down.button !== 0) return;
  let last = down;
  canvas.onpointermove = (event) => {
    const [dx, dy] = [event.clientX - last.clientX, event.clientY - last.clientY];
    if (!event.buttons || (last === down && Math.hypot(dx, dy) < DRAG_PIXELS)) return;
    // A captured pointer clicks on nothing, so a drag that began on a node does not pick it.
    canvas.setPointerCapture(event.pointerId);
    move(dx, dy);
    last = event;
  };
};
canvas.onpointerup = canvas.onpointercancel = () => (canvas.onpointermove = null);

// Brings a node into sight when the keyboard reaches it.
canvas.addEventListener("focusin", ({ target }) => {
  if (!target.matches(":focus-visible")) return;
  const [box, frame] = [target, canvas].map((part) => part.getBoundingClientRect());
  const shift = (low, high) => Math.max(0, frame[low] + TOOLS_HEIGHT - box[low]) + Math.min(0, frame[high] - TOOLS_HEIGHT - box[high]);
  move(shift("left", "right"), shift("top", "bottom"));
});

byId("zoom-in").onclick = () => zoom(1.25);
byId("zoom-out").onclick = () => zoom(0.8);
byId("zoom-fit").onclick = () => fit();
