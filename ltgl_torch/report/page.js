"use strict";
// Names reach the page only through textContent and value, so they stay text.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("network-data").textContent);
const size = data.names.length;
const WIDTH = 780, HEIGHT = 540, LISTED = 15;
const FONT = size <= 16 ? 14 : size <= 100 ? 11 : 10;
const RADIUS = Math.max(2.2, Math.min(7, 36 / Math.sqrt(size)));
const state = { pinned: null, hovered: null, zoom: 1, centre: [0, 0], timer: null };

const number = (value) => value.toLocaleString("en");
const focus = () => state.hovered ?? state.pinned;
const signClass = (value) => (value > 0 ? "positive" : "negative");
// The slider stops at each time, or in the view of changes at each step between coupled times.
const showsChange = () => byId("view").value === "change";
const currentStop = () => Number(byId("time").value);
const lastStop = () => Number(byId("time").max);
const largestStepInto = data.times.map(() => null);
data.steps.forEach(([, to], step) => {
  if (data.deviation[step] > (data.deviation[largestStepInto[to]] ?? -1)) largestStepInto[to] = step;
});

function signed(value) {
  const magnitude = Math.abs(value);
  return (value > 0 ? "+" : "−") + magnitude.toFixed(magnitude < 0.01 ? 4 : 2);
}

function shape(name, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  return made;
}

function element(name, properties) {
  return Object.assign(document.createElement(name), properties);
}

function reach() {
  const margin = size <= 16 ? 110 : size <= 100 ? 50 : 20;
  return [(WIDTH / 2 - margin) * state.zoom, (HEIGHT / 2 - (size <= 16 ? 36 : 20)) * state.zoom];
}

function position(node) {
  const [x, y] = data.points[node], [across, up] = reach();
  return [WIDTH / 2 + (x - state.centre[0]) * across, HEIGHT / 2 - (y - state.centre[1]) * up];
}

function edgesOf(frame) {
  return Array.from({ length: frame.length / 3 }, (_, k) => ({
    ends: [frame[3 * k], frame[3 * k + 1]],
    value: frame[3 * k + 2] / data.resolution,
  }));
}

function drawLinks(edges, largest) {
  const widest = size <= 16 ? 7 : size <= 100 ? 5 : 3.5;
  byId("links").replaceChildren(...edges.map(({ ends, value }) => {
    const [[x1, y1], [x2, y2]] = ends.map(position);
    const faded = focus() !== null && !ends.includes(focus());
    return shape("line", {
      x1, y1, x2, y2,
      class: signClass(value),
      "stroke-width": 0.8 + (widest * Math.abs(value)) / largest,
      "stroke-opacity": faded ? 0.08 : 0.65 + (0.3 * Math.abs(value)) / largest,
    });
  }).reverse());
}

function drawNodes(edges) {
  const load = new Array(size).fill(0);
  for (const { ends, value } of edges) for (const node of ends) load[node] += Math.abs(value);
  if (focus() !== null) load[focus()] = Infinity;
  [...byId("nodes").children].forEach((circle, node) => {
    const [x, y] = position(node);
    circle.setAttribute("cx", x);
    circle.setAttribute("cy", y);
    circle.setAttribute("r", RADIUS + (node === focus() ? 2 : 0));
    circle.setAttribute("class", node === focus() ? "focus" : load[node] ? "" : "idle");
  });
  drawLabels(load);
}

// The most connected nodes are named first, and a name that would cover another is left out.
function drawLabels(load) {
  const crowded = size > 100 && focus() === null && state.zoom < 2;
  const air = crowded ? 1.3 : 1, taken = [], labels = [];
  for (const node of [...load.keys()].sort((a, b) => load[b] - load[a])) {
    if (!load[node] && (crowded || (size > 16 && focus() !== null))) break;
    const name = data.names[node];
    const text = name.length > 26 ? `${name.slice(0, 17)}…${name.slice(-8)}` : name;
    const [x, centre] = position(node), half = 0.31 * FONT * text.length * air;
    if (x < 0 || x > WIDTH || centre < 0 || centre > HEIGHT) continue;
    const sides = [centre - RADIUS - 4, centre + RADIUS + FONT];
    if (size <= 16 && data.points[node][1] < -0.01) sides.reverse();
    const isFree = (y) => !taken.some((t) => Math.abs(t.x - x) < t.half + half && Math.abs(t.y - y) < FONT * air);
    const y = sides.slice(0, crowded ? 1 : 2).find(isFree);
    if (y === undefined) continue;
    taken.push({ x, y, half });
    const weight = node === focus() ? 700 : 400;
    labels.push(shape("text", { x, y, "font-size": FONT, "font-weight": weight }));
    labels.at(-1).textContent = text;
  }
  byId("labels").replaceChildren(...labels);
}

function drawList(edges, noun) {
  const node = focus();
  const heading = node === null ? `Largest ${noun}s` : `${data.names[node]}: ${counted(edges.length, noun)}`;
  byId("list-title").textContent = node === null && !edges.length ? "" : heading;
  byId("list").replaceChildren(...edges.map(({ ends, value }) => {
    const item = element("li");
    const names = ends.filter((end) => end !== node).map((end) => data.names[end]);
    item.append(
      element("span", { textContent: names.join(" – ") }),
      element("span", { textContent: signed(value), className: signClass(value) }),
    );
    return item;
  }));
}

function counted(count, noun) {
  return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
}

function describe(drawn, held, total, noun) {
  if (state.pinned === null && byId("find").value.trim()) return "No variable has such a name.";
  if (!total) return `No ${noun}s at this time.`;
  if (focus() !== null && held < total) {
    return `Among the ${number(held)} largest of ${counted(total, noun)}; it may have smaller ones.`;
  }
  if (focus() !== null) return `Showing all ${noun}s of this variable.`;
  return drawn < total
    ? `Showing the ${number(drawn)} largest of ${counted(total, noun)}.`
    : `Showing ${total > 1 ? "all " : ""}${counted(total, noun)}.`;
}

function doubt(step) {
  const moved = data.unpassed[step]?.replace("latent", "hidden factors").replace(", ", " and the ");
  return moved ? ` The move of the ${moved} at this step did not pass the test.` : "";
}

function draw() {
  const stop = currentStop(), isChange = showsChange();
  const view = data[byId("view").value], noun = isChange ? "change" : "link";
  const held = edgesOf(view.frames[stop]), amount = Number(byId("amount").value);
  const touches = (edge) => edge.ends.includes(focus());
  const drawn = held.filter((edge, rank) => rank < amount || touches(edge));
  const featured = focus() === null ? drawn : drawn.filter(touches);
  drawLinks(drawn, view.largest);
  drawNodes(featured);
  drawList(focus() === null ? held.slice(0, LISTED) : featured, noun);

  const [from, to] = isChange ? data.steps[stop] : [stop, stop];
  const label = (from === to ? "" : `${data.times[from]} → `) + data.times[to];
  byId("time-label").textContent = /^[\d.]+( → .*)?$/.test(label) ? `Time ${label}` : label;
  byId("time").setAttribute("aria-valuetext", label);
  byId("current-bar").setAttribute("d", bar(stop));
  byId("status").textContent = describe(drawn.length, held.length, view.totals[stop], noun)
    + doubt(stepAt(stop));
  byId("key-positive").textContent = isChange ? "partial correlation rose" : "move together";
  byId("key-negative").textContent = isChange ? "fell" : "move in opposite directions";
  byId("key-width").textContent = view.largest
    ? `widest line: ${isChange ? "by" : "partial correlation"} ${view.largest.toPrecision(2)}` : "";
}

function stepAt(stop) {
  return showsChange() ? stop : largestStepInto[stop];
}

function bar(stop) {
  return `M${stop} 100v${-(data.deviation[stepAt(stop)] ?? 0)}`;
}

function layOutSlider(stop) {
  const stops = showsChange() ? data.steps : data.times;
  Object.assign(byId("time"), { max: stops.length - 1, value: stop });
  byId("strip").setAttribute("viewBox", `0 0 ${lastStop() || 1} 100`);
  byId("strip").style.setProperty("--bar", `${Math.max(1, Math.min(12, 400 / stops.length))}px`);
  for (const [id, isDoubtful] of [["bars", false], ["doubtful-bars", true]]) {
    const own = [...stops.keys()].filter((each) => Boolean(data.unpassed[stepAt(each)]) === isDoubtful);
    byId(id).setAttribute("d", own.map(bar).join(""));
  }
}

function switchView() {
  layOutSlider(showsChange() ? largestStepInto[currentStop()] ?? 0 : data.steps[currentStop()][1]);
  draw();
}

function play(on) {
  clearInterval(state.timer);
  const slider = byId("time");
  if (on && currentStop() === lastStop()) slider.value = 0;
  state.timer = on ? setInterval(() => {
    slider.value = currentStop() + Math.ceil(lastStop() / 200);
    if (currentStop() === lastStop()) play(false);
    draw();
  }, Math.max(80, Math.min(700, 12000 / lastStop()))) : null;
  byId("play").textContent = on ? "Pause" : "Play";
  draw();
}

function findNode(query) {
  const wanted = query.trim().toLowerCase(), names = data.names.map((name) => name.toLowerCase());
  if (!wanted) return null;
  const matches = [
    data.names.indexOf(query),
    names.indexOf(wanted),
    names.findIndex((name) => name.startsWith(wanted)),
    names.findIndex((name) => name.includes(wanted)),
  ];
  return matches.find((node) => node >= 0) ?? null;
}

function zoom(factor) {
  state.zoom = Math.max(1, Math.min(16, state.zoom * factor));
  if (state.zoom === 1) state.centre = [0, 0];
  else if (state.pinned !== null) state.centre = data.points[state.pinned];
  byId("graph").style.cursor = state.zoom > 1 ? "grab" : "";
  draw();
}

function pan(event) {
  if (event.buttons !== 1 || state.zoom === 1) return;
  const scale = WIDTH / byId("graph").clientWidth, [across, up] = reach();
  const [x, y] = state.centre;
  state.centre = [x - (event.movementX * scale) / across, y + (event.movementY * scale) / up];
  draw();
}

function addNode(name, node) {
  const circle = shape("circle", {});
  circle.onmouseenter = () => { state.hovered = node; draw(); };
  circle.onmouseleave = () => { state.hovered = null; draw(); };
  circle.onclick = () => {
    state.pinned = state.pinned === node ? null : node;
    byId("find").value = state.pinned === null ? "" : name;
    draw();
  };
  byId("nodes").append(circle);
  byId("names").append(element("option", { value: name }));
}

function start() {
  data.names.forEach(addNode);
  const most = [...data.network.totals, ...data.change.totals].reduce((a, b) => Math.max(a, b), 1);
  byId("view").value = "network";
  layOutSlider(data.start);
  byId("time").oninput = draw;
  Object.assign(byId("amount"), { max: Math.min(most, data.limit), value: data.legible, oninput: draw });
  if (most > data.limit) {
    byId("thinning").textContent = `To stay small, this page holds at most ${counted(data.limit, "link")} `
      + "for each time, the largest; edges.csv and model.edges() list them all.";
  }
  byId("timeline").hidden = data.times.length === 1;
  byId("view").hidden = data.steps.every(([from, to]) => from === to);
  if (!data.consecutive) {
    byId("view").options[1].textContent = "Change between coupled times";
    const meaning = "Size of each step, or of the largest step into each time";
    byId("strip").setAttribute("aria-label", meaning);
    byId("strip").firstElementChild.textContent = meaning;
  }
  byId("view").onchange = switchView;
  byId("play").onclick = () => play(state.timer === null);
  byId("find").oninput = () => { state.pinned = findNode(byId("find").value); zoom(1); };
  byId("zoom-in").onclick = () => zoom(2);
  byId("zoom-out").onclick = () => zoom(0.5);
  byId("graph").onmousemove = pan;
  for (const link of document.querySelectorAll("a[data-time]")) {
    link.onclick = () => {
      const [start, end] = [link.dataset.from, link.dataset.time].map(Number);
      byId("view").value = "change";
      layOutSlider(data.steps.findIndex(([from, to]) => from === start && to === end));
      play(false);
    };
  }
  draw();
}

start();
