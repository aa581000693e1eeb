// Pan, zoom, search and selection for one diagram.
const CLOSE_UP = 0.8, LARGEST_FIT = 1.5, LARGEST = 4; // pixels to a unit of the scene
const MOST_MATCHES = 12;

/** A series has a `timeline`, which plots what is selected. */
function setUpViewer(section, scene, tables, timeline) {
  const [figure, svg, matches, selection] = [".network", ".diagram", ".matches", ".selection"].map((s) => section.querySelector(s));
  const [search, colouring, status] = ["input", "select", "[role=status]"].map((s) => figure.querySelector(s));
  const diagram = new Diagram(svg, scene);
  const named = scene.names.map((name, place) => [name, place]);
  const attached = scene.cards.map((name, k) => [name, scene.cardPlaces[k]]);
  const buses = new Map(named.slice(0, diagram.buses));
  const cards = new Map([...named.slice(diagram.buses), ...attached]);
  const middle = () => [svg.clientWidth / 2, svg.clientHeight / 2];
  let focus = []; // the selected place, and a bus's branches
  let view, smallest, timer, index;

  function draw() {
    clearTimeout(timer);
    const seen = diagram.draw(view, colouring.value, focus);
    const [part, all] = [seen, diagram.buses].map((number) => number.toLocaleString("en"));
    status.textContent = `${seen < diagram.buses ? `${part} of ` : ""}${all} ${diagram.buses === 1 ? "bus" : "buses"}`;
    for (const legend of figure.querySelectorAll("[data-colouring]")) legend.hidden = legend.dataset.colouring !== colouring.value;
  }

  /** While the hand moves, what was last drawn is only shifted and stretched. */
  function follow() {
    const last = diagram.view;
    const shift = `${(last.x - view.x) * view.k} ${(last.y - view.y) * view.k}`;
    diagram.layer.setAttribute("transform", `translate(${shift}) scale(${view.k / last.k})`);
    clearTimeout(timer);
    timer = setTimeout(draw, 90);
  }

  function centre(x, y, k) {
    view = { x: x - middle()[0] / k, y: y - middle()[1] / k, k };
    draw();
  }

  function fit() {
    const [low, high] = [[Infinity, Infinity], [-Infinity, -Infinity]];
    scene.bars.forEach((value, k) => { low[k % 2] = Math.min(low[k % 2], value); high[k % 2] = Math.max(high[k % 2], value); });
    const k = Math.min((svg.clientWidth - 90) / (high[0] - low[0] + 80), (svg.clientHeight - 30) / (high[1] - low[1] + 90), LARGEST_FIT);
    smallest = Math.max(k, 1e-4) / 2;
    centre((low[0] + high[0]) / 2, (low[1] + high[1]) / 2, 2 * smallest);
  }

  function zoom(factor, [x, y] = middle()) {
    const k = Math.min(Math.max(view.k * factor, smallest), LARGEST);
    view = { x: view.x + x / view.k - x / k, y: view.y + y / view.k - y / k, k };
  }

  function pan(dx, dy) {
    view = { ...view, x: view.x - dx / view.k, y: view.y - dy / view.k };
  }

  const branchesAt = (bus) => scene.ends.flatMap((other, end) => (other === bus ? [diagram.buses + (end >> 1)] : []));

  /** Selects a place and shows it with its neighbours, as far as its symbols can still be read. */
  function goTo(place, reading) {
    const isBus = place < diagram.buses, own = diagram.outline(place);
    const [x, y] = middleOf(own);
    const around = isBus ? branchesAt(place).flatMap((branch) => diagram.outline(branch)) : own;
    const fitting = around.map(([a, b]) => 0.42 * Math.min(svg.clientWidth / Math.abs(a - x), svg.clientHeight / Math.abs(b - y)));
    const k = Math.min(Math.max(view.k, CLOSE_UP), ...fitting);
    select(place, reading);
    centre(x, y, Math.max(k, isBus ? WITH_VOLTAGES : WITH_SYMBOLS));
    figure.scrollIntoView({ block: "nearest" });
  }

  function select(place, reading) {
    timeline?.select(place, reading);
    focus = place === undefined ? [] : [place, ...branchesAt(place)];
    matches.hidden = true;
    selection.hidden = place === undefined;
    selection.replaceChildren();
    if (place === undefined) return;
    const isBus = place < diagram.buses, row = isBus ? place : place - diagram.buses;
    const header = add(selection, "header");
    add(header, "b", `${isBus ? "Bus " : ""}${scene.names[place]}`);
    add(header, "button", "×").onclick = () => { select(undefined); draw(); };
    const table = tables[isBus ? "buses" : "branches"], body = add(selection, "table");
    for (const key of Object.keys(table?.columns ?? {}).filter((key) => !["name", "from", "to"].includes(key))) {
      if (table.columns[key][row] === null || table.columns[key][row] === "") continue;
      const line = add(body, "tr");
      add(line, "td", table.headings[key]).className = "text";
      add(line, "td", cellText(table, key, row));
    }
    const parts = tables[isBus ? "nodes" : "conductors"], shown = isBus ? "vm" : "i_from_ka";
    parts?.columns[isBus ? "bus" : "branch"].forEach((name, k) => {
      if (name !== scene.names[place] || !parts.columns[shown]) return;
      const line = add(body, "tr");
      add(line, "td", `${parts.headings[shown]}, ${parts.columns.phase[k]}`).className = "text";
      add(line, "td", cellText(parts, shown, k));
    });
    const joined = isBus ? branchesAt(place) : scene.ends.slice(2 * row, 2 * row + 2).filter((bus) => bus >= 0);
    const links = add(selection, "p", joined.length ? (isBus ? "Branches: " : "Buses: ") : "");
    for (const other of joined) addLink(links, scene.names[other], () => goTo(other));
    const own = attached.filter(([, at]) => at === place).map(([name]) => name);
    if (own.length) add(selection, "p", `Cards: ${own.join(", ")}`);
  }

  /** Names, labels and tags: those that are the text, then those that start with it, then those that hold it. */
  function find(text) {
    const { tag, element } = tables.readings?.columns ?? {};
    index ??= [
      ...named,
      ...attached,
      ...(tables.buses.columns.label ?? []).map((label, place) => [label, place]),
      ...(tag ?? []).map((name, row) => [name, cards.get(element[row])]),
      ...(timeline?.history.readings.tags ?? []).map((name, k) => [name, timeline.history.readingPlaces[k]]),
    ].filter(([name]) => name).map(([name, place]) => ({ name, place, lower: name.toLowerCase() }));
    const wanted = text.trim().toLowerCase();
    const rank = ({ lower }) => (lower === wanted ? 0 : lower.startsWith(wanted) ? 1 : 2);
    return wanted ? index.filter(({ lower }) => lower.includes(wanted)).sort((a, b) => rank(a) - rank(b)) : [];
  }

  search.oninput = () => {
    matches.replaceChildren();
    matches.hidden = !search.value.trim();
    for (const { name, place } of find(search.value).slice(0, MOST_MATCHES)) {
      const home = `${place < diagram.buses ? "bus " : ""}${scene.names[place]}`;
      add(matches, "button", name === scene.names[place] ? home : `${name}, at ${home}`).onclick = () => goTo(place);
    }
    if (!matches.children.length) add(matches, "button", "Nothing has this name").disabled = true;
  };
  search.onkeydown = (event) => { if (event.key === "Enter") matches.querySelector("button")?.click(); };
  colouring.onchange = draw;
  figure.querySelector(".fit").onclick = fit;
  figure.querySelector(".zoom-in").onclick = () => { zoom(1.6); draw(); };
  figure.querySelector(".zoom-out").onclick = () => { zoom(1 / 1.6); draw(); };
  for (const button of section.querySelectorAll("[data-place]")) button.onclick = () => goTo(Number(button.dataset.place));

  const pointers = new Map();
  let travelled = 0;
  function pixelOf(event) {
    const corner = svg.getBoundingClientRect();
    return [event.clientX - corner.left, event.clientY - corner.top];
  }
  svg.onpointerdown = (event) => {
    pointers.set(event.pointerId, pixelOf(event));
    svg.setPointerCapture(event.pointerId);
    travelled = 0;
  };
  svg.onpointermove = (event) => {
    if (!pointers.has(event.pointerId)) return;
    const [before, now] = [pointers.get(event.pointerId), pixelOf(event)];
    const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
    const apart = ([x, y]) => Math.hypot(x - other[0], y - other[1]) + 1;
    if (other) zoom(apart(now) / apart(before), other); // a pinch
    else pan(now[0] - before[0], now[1] - before[1]);
    travelled += Math.hypot(now[0] - before[0], now[1] - before[1]);
    pointers.set(event.pointerId, now);
    follow();
  };
  svg.onpointerup = svg.onpointercancel = (event) => pointers.delete(event.pointerId);
  svg.onclick = (event) => {
    if (travelled > 4) return;
    const place = diagram.nearest(...pixelOf(event));
    if (place !== undefined && view.k < WITH_SYMBOLS) return goTo(place);
    select(place);
    draw();
  };
  svg.addEventListener("wheel", (event) => {
    event.preventDefault();
    zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), pixelOf(event));
    follow();
  }, { passive: false });
  svg.onkeydown = (event) => {
    const step = { ArrowLeft: [80, 0], ArrowRight: [-80, 0], ArrowUp: [0, 80], ArrowDown: [0, -80] }[event.key];
    const factor = { "+": 1.6, "=": 1.6, "-": 1 / 1.6 }[event.key];
    if (!(step || factor) || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    if (step) pan(...step);
    else zoom(factor);
    follow();
  };
  window.addEventListener("resize", follow);
  fit();
  function goToReading(name) {
    const reading = timeline.history.readings.names.indexOf(name);
    goTo(timeline.history.readingPlaces[reading], reading);
  }
  return { buses, cards, goTo, goToReading, refresh: draw };
}
