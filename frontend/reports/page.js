// All data reaches the page through textContent, so none of it can become markup.
const data = JSON.parse(document.getElementById("data").textContent);
const PAGE = 200;
const natural = new Intl.Collator("en", { numeric: true }).compare;
const panel = document.getElementById("netlist");

function add(parent, tag, text) {
  const element = parent.appendChild(document.createElement(tag));
  if (text !== undefined) element.textContent = text;
  return element;
}

function showLine(file, line) {
  const source = data.sources[file];
  const at = source.numbers.indexOf(line);
  const listing = panel.querySelector("pre");
  listing.replaceChildren();
  for (let k = Math.max(0, at - 3); k <= Math.min(at + 3, source.lines.length - 1); k++) {
    add(listing, k === at ? "mark" : "span", `${String(source.numbers[k]).padStart(7)}  ${source.lines[k]}\n`);
  }
  panel.querySelector("b").textContent = `${source.name}, line ${line}`;
  panel.hidden = false;
}

function addLink(parent, text, action) {
  const link = add(parent, "a", text);
  link.href = "#";
  link.onclick = (event) => { event.preventDefault(); action(); };
}

function cellText({ columns, decimals }, key, row) {
  const value = columns[key][row];
  if (value === null) return "–";
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (typeof value === "string") return value;
  if (key in decimals) return value.toFixed(decimals[key]);
  return value && Math.abs(value) < 1e-4 ? value.toExponential() : String(value);
}

function setUpTable(box, table, viewer) {
  const { columns, total } = table;
  const keys = Object.keys(columns).filter((key) => key !== "file" && (key !== "line" || columns.line.some(Boolean)));
  const texts = keys.filter((key) => columns[key].some((value) => typeof value === "string"));
  const all = columns[keys[0]].map((_, row) => row);
  const [search, previous, next] = ["input", ".previous", ".next"].map((selector) => box.querySelector(selector));
  const labels = (row) => texts.map((key) => columns[key][row]).join(".").toLowerCase();
  const needsAttention = (row) =>
    ["suspect", "removed"].includes(columns.note?.[row]) || columns.vm?.[row] === null || (columns.loading ?? columns.loading_max)?.[row] > 100 ||
    Boolean(columns.suspects?.[row]) || (columns.status?.[row] ?? "solved") !== "solved";
  let rows = all;
  let first = 0;

  function placeOf(key, row) {
    if (!viewer || !["name", "element", "from", "to", "bus", "branch"].includes(key)) return undefined;
    const isCard = key === "name" ? box.dataset.name === "branches"
      : key === "branch" || (key === "element" && !columns.kind?.[row].endsWith("voltage"));
    return (isCard ? viewer.cards : viewer.buses).get(columns[key][row]);
  }

  function draw() {
    const body = box.querySelector("tbody");
    body.replaceChildren();
    for (const row of rows.slice(first, first + PAGE)) {
      const line = add(body, "tr");
      line.classList.toggle("attention", needsAttention(row));
      for (const key of keys) {
        const value = columns[key][row];
        const cell = add(line, "td");
        const place = placeOf(key, row);
        cell.classList.toggle("text", texts.includes(key));
        if (key === "line" && value) addLink(cell, value, () => showLine(columns.file[row], value));
        else if (key === "name" && box.dataset.name === "meters") addLink(cell, value, () => viewer.goToReading(value));
        else if (place !== undefined) addLink(cell, value, () => viewer.goTo(place));
        else cell.textContent = cellText(table, key, row);
      }
    }
    const range = rows.length ? `${first + 1}–${Math.min(first + PAGE, rows.length)} of ${rows.length}` : "no rows";
    box.querySelector(".count").textContent = range + (total > all.length ? ` (the JSON output has all ${total})` : "");
    previous.disabled = first === 0;
    next.disabled = first + PAGE >= rows.length;
  }

  function filter() {
    const wanted = search.value.trim().toLowerCase();
    const matches = (row) => (texts.length ? labels(row) : String(columns[keys[0]][row])).includes(wanted);
    const exact = (row) => String(columns[keys[0]][row]).toLowerCase() === wanted;
    rows = wanted ? [...all.filter(exact), ...all.filter((row) => matches(row) && !exact(row))] : all;
    first = 0;
    draw();
  }

  function sortBy(key, heading) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of box.querySelectorAll("th")) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const column = columns[key];
    const compare = texts.includes(key) ? natural : (a, b) => a - b;
    all.sort((a, b) => (column[a] === null) - (column[b] === null) || sign * compare(column[a], column[b]));
    filter();
  }

  const headings = add(box.querySelector("thead"), "tr");
  for (const key of keys) {
    const heading = add(headings, "th", table.headings[key]);
    heading.classList.toggle("text", texts.includes(key));
    heading.tabIndex = 0;
    heading.onclick = () => sortBy(key, heading);
    heading.onkeydown = (event) => { if (event.key === "Enter") heading.click(); };
  }
  search.oninput = filter;
  previous.onclick = () => { first -= PAGE; draw(); };
  next.onclick = () => { first += PAGE; draw(); };
  draw();
}

document.querySelectorAll("section").forEach((section, k) => {
  const { scene, tables, history } = data.sections[k];
  const timeline = history && new Timeline(section, scene, history);
  const viewer = scene && setUpViewer(section, scene, tables, timeline);
  if (timeline) {
    timeline.viewer = viewer;
    timeline.show();
    timeline.plot();
    if (section.querySelector(".live")) timeline.follow();
  }
  for (const box of section.querySelectorAll(".table")) setUpTable(box, tables[box.dataset.name], viewer);
});
panel.querySelector("button").onclick = () => { panel.hidden = true; };
