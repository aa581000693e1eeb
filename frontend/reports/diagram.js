// Draws what is in view of a scene, in pixels. A place counts the buses and then the branches.
// `view` has the scene's point at the top left corner, x and y, and k, the pixels to one of its units.
const WITH_STUBS = 0.08, WITH_SYMBOLS = 0.24, WITH_VOLTAGES = 0.5, WITH_FLOWS = 0.7; // the least k at which each can be read
const MOST_DETAILED = 900, MOST_RINGS = 200; // buses in view, and marks of one kind
const PATH_SIZE = 100; // places; a browser paints one huge path slowly
const OFF_COLOUR = "#b4bac2", SELECTED_COLOUR = "#1c7ed6";

function addShape(parent, tag, attributes = {}) {
  const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  return element;
}

/** Of a busbar's two points or a branch's four. */
function middleOf(points) {
  return [0, 1].map((axis) => (points[points.length / 2 - 1][axis] + points[points.length / 2][axis]) / 2);
}

class Diagram {
  static count = 0;

  constructor(svg, scene) {
    Object.assign(this, { svg, scene, id: `symbol${Diagram.count++}`, buses: scene.bars.length / 4 });
    const definitions = addShape(svg, "defs");
    scene.symbols.forEach((symbol, k) => {
      const group = addShape(definitions, "g", { id: `${this.id}-${k}` });
      for (const stroke of symbol.strokes) addShape(group, "polyline", stroke);
      symbol.off = new Set(symbol.off);
    });
    this.layer = addShape(svg, "g");
    this.ruler = document.createElement("canvas").getContext("2d");
    this.ruler.font = `600 11px ${getComputedStyle(svg).fontFamily}`;
  }

  pixel(x, y) {
    return [(x - this.view.x) * this.view.k, (y - this.view.y) * this.view.k];
  }

  /** A busbar's two points or a branch's four, in the scene's units. */
  outline(place) {
    const { bars, routes } = this.scene;
    const [numbers, start, count] = place < this.buses ? [bars, 4 * place, 2] : [routes, 8 * (place - this.buses), 4];
    const points = [];
    for (let k = start; k < start + 2 * count; k += 2) points.push([numbers[k], numbers[k + 1]]);
    return points;
  }

  pixels(place) {
    return this.outline(place).map(([x, y]) => this.pixel(x, y));
  }

  path(place) {
    const points = this.pixels(place);
    const shown = this.view.k < WITH_STUBS ? [points[0], points.at(-1)] : points;
    return `M${shown.map(([x, y]) => `${Math.round(10 * x) / 10} ${Math.round(10 * y) / 10}`).join("L")}`;
  }

  /** The places in view, and the lines that only pass through it. */
  survey() {
    const [seen, passing] = [[], []];
    const { clientWidth: width, clientHeight: height } = this.svg;
    const margin = 40 + 100 * this.view.k;
    const sides = ([x, y]) => (x < -margin) | (x > width + margin) << 1 | (y < -margin) << 2 | (y > height + margin) << 3;
    for (let place = 0; place < this.scene.names.length; place++) {
      const points = this.pixels(place);
      const [one, other] = [sides(points[0]), sides(points.at(-1))];
      if (!(one & other)) (one && other && place >= this.buses ? passing : seen).push(place);
    }
    return [seen, passing];
  }

  /** `focus` is the selected place and then its branches. Returns the number of buses in view. */
  draw(view, colouring, focus) {
    const { colours, classes } = this.scene.colourings[colouring];
    Object.assign(this, { view: { ...view }, focus, colour: (place) => colours[classes[place]] });
    this.open = new Set(this.scene.open);
    this.marks = new Map();
    for (const { kind, at } of this.scene.marks) {
      for (const place of at) this.marks.set(place, `${this.marks.get(place) ?? ""} ${kind.replace(" ", "-")}`);
    }
    this.weight = Math.min(Math.max(view.k * 2.6, 0.7), 1.8);
    this.layer.replaceChildren();
    this.layer.removeAttribute("transform");
    const [seen, passing] = this.survey();
    const inView = new Set(seen), visible = (places) => places.filter((place) => inView.has(place));
    const busesSeen = seen.filter((place) => place < this.buses).length;
    const selected = visible(focus.slice(0, 1)), halo = 5 + 7 * this.weight;
    const marks = this.scene.marks.map(({ colour, at }) => [colour, visible(at)]).reverse();
    this.seen = seen;

    this.batch(selected, { class: "outline", color: SELECTED_COLOUR, "stroke-width": halo + 8 });
    this.batch(selected, { class: "outline", color: "#fff", "stroke-width": halo + 4 });
    for (const [color, places] of marks) this.batch(places, { class: "halo", color, "stroke-width": halo });
    this.batch(passing, { class: "passing", color: "#5b6573" });
    if (view.k >= WITH_SYMBOLS && busesSeen <= MOST_DETAILED) {
      const groups = new Map([...seen].reverse().map((place) => [place, this.drawPlace(place)]));
      // A dot tells a connection from a crossing.
      const feet = seen.filter((place) => place >= this.buses).flatMap((place) => this.pixels(place).filter((_, k) => k % 3 === 0));
      addShape(this.layer, "path", { class: "dots", d: feet.map((foot) => `M${foot}h0`).join(""), "stroke-width": 2 * this.weight });
      this.drawLabels(seen, this.drawSymbols(groups));
    } else {
      this.drawOverview(seen);
      for (const [color, places] of marks) {
        const rings = places.map((place) => `M${middleOf(this.pixels(place))}m-8 0a8 8 0 1 0 16 0a8 8 0 1 0 -16 0`);
        if (places.length <= MOST_RINGS) addShape(this.layer, "path", { class: "rings", d: rings.join(""), color });
      }
      this.drawLabels(busesSeen <= MOST_DETAILED ? seen : [...new Set(visible([...selected, ...this.marks.keys()]))].slice(0, 25), []);
    }
    return busesSeen;
  }

  width(place) {
    return place < this.buses ? 1 + 2.4 * this.weight : this.weight;
  }

  batch(places, attributes) {
    for (let start = 0; start < places.length; start += PATH_SIZE) {
      const d = places.slice(start, start + PATH_SIZE).map((place) => this.path(place)).join("");
      addShape(this.layer, "path", { d, ...attributes });
    }
  }

  /** Paths shared by all that look alike, since tens of thousands of elements would make the page slow. */
  drawOverview(seen) {
    const looks = new Map();
    for (const place of [...seen].reverse()) {
      const look = `${place < this.buses} ${this.colour(place)} ${this.open.has(place)}`;
      (looks.get(look) ?? looks.set(look, []).get(look)).push(place);
    }
    for (const places of looks.values()) {
      const [one] = places, kind = one < this.buses ? "bars" : this.open.has(one) ? "lines open" : "lines";
      this.batch(places, { class: kind, color: this.colour(one), "stroke-width": this.width(one) });
    }
  }

  drawPlace(place) {
    const kind = place < this.buses ? "bus" : "branch";
    const kinds = kind + (this.marks.get(place) ?? "") + (place === this.focus[0] ? " selected" : "");
    const group = addShape(this.layer, "g", { class: kinds, [`data-${kind}`]: this.scene.names[place], color: this.colour(place) });
    const width = this.width(place) * (place >= this.buses && this.focus.includes(place) ? 2 : 1);
    addShape(group, "title").textContent = `${this.scene.names[place]} ${this.scene.values[place]}`;
    addShape(group, "path", { d: this.path(place), "stroke-width": width, class: this.open.has(place) ? "open" : "" });
    return group;
  }

  /** Returns the boxes that the symbols fill. */
  drawSymbols(groups) {
    const boxes = [], k = this.view.k;
    this.scene.symbols.forEach(({ name, at, turn, owner, off }, number) => {
      owner.forEach((place, row) => {
        if (!groups.has(place)) return;
        const [start] = this.outline(place);
        const [x, y] = this.pixel(start[0] + at[2 * row], start[1] + at[2 * row + 1]);
        const use = addShape(groups.get(place), "use", {
          href: `#${this.id}-${number}`,
          class: name.toLowerCase().replaceAll(" ", "-"),
          transform: `translate(${x} ${y}) rotate(${turn[row]}) scale(${k})`,
          "stroke-width": (0.85 * this.weight) / k,
        });
        if (off.has(row)) use.setAttribute("color", OFF_COLOUR);
        const reach = place < this.buses ? 19 * k * Math.sign(turn[row]) : 0; // a device stands off its busbar
        const half = k * (reach || name === "transformer" ? 9 : 4);
        boxes.push([x, y + reach, half, half]);
      });
    });
    return boxes;
  }

  /** The most important first. A label takes the clear spot with the fewest wires, or is left out. */
  drawLabels(places, symbolBoxes) {
    const { names, titles, values } = this.scene, k = this.view.k;
    const [solid, wires] = [new Boxes(), new Boxes()];
    symbolBoxes.forEach((box) => solid.add(box));
    for (const place of places) {
      const points = this.pixels(place);
      const [[left, y], [right]] = points;
      if (place < this.buses) solid.add([(left + right) / 2, y, (right - left) / 2, 2]);
      else for (const point of along(points)) wires.add([...point, 1, 1]);
    }
    const rank = (place) => (place === this.focus[0] ? 0 : this.marks.has(place) ? 1 : place < this.buses ? 2 : 3);
    const wanted = places.filter((place) => rank(place) < 3 || k >= (this.focus.includes(place) ? WITH_SYMBOLS : WITH_FLOWS)).sort((a, b) => rank(a) - rank(b));
    for (const place of wanted) {
      const forms = [[titles[place] || names[place], values[place]], [names[place], values[place]], [names[place]]];
      for (const form of forms.slice(k >= WITH_FLOWS ? 0 : k >= WITH_VOLTAGES || rank(place) !== 2 ? 1 : 2)) {
        const kept = form.filter(Boolean);
        const halfWidth = Math.max(...kept.map((line) => this.ruler.measureText(line).width)) / 2 + 3;
        const spots = this.spots(place, halfWidth, 6.5 * kept.length).filter((box) => !solid.hits(box));
        if (!spots.length) continue;
        const costs = spots.map((box) => wires.hits(box));
        const box = spots[costs.indexOf(Math.min(...costs))];
        solid.add(box);
        kept.forEach((line, row) => {
          const style = { x: box[0], y: box[1] - box[3] + 10 + 13 * row, class: !row && place < this.buses ? "name" : "" };
          addShape(this.layer, "text", style).textContent = line;
        });
        break;
      }
    }
  }

  spots(place, halfWidth, halfHeight) {
    const points = this.pixels(place), gap = this.marks.has(place) ? 9 : 6 * this.view.k + 1;
    const [x, y] = middleOf(points);
    const [left, right] = place < this.buses ? [points[0][0], points[1][0]] : [x - 6 * this.view.k, x + 6 * this.view.k];
    const up = halfHeight + gap;
    const beside = [0, -up, up].flatMap((shift) => [[right + halfWidth + gap, y + shift], [left - halfWidth - gap, y + shift]]);
    const past = up + 30 * this.view.k; // clear of generators and loads
    const over = [-up, up, -past, past].flatMap((shift) => [right, left, x].map((across) => [across, y + shift]));
    return [...beside, ...over].map((centre) => [...centre, halfWidth, halfHeight]);
  }

  /** The place that is drawn nearest to a pixel, if any is close. A busbar wins over the branches that end on it. */
  nearest(x, y) {
    let [found, least] = [undefined, 14];
    for (const place of this.seen) {
      const points = this.pixels(place);
      points.slice(1).forEach(([x1, y1], k) => {
        const [x0, y0] = points[k], [dx, dy] = [x1 - x0, y1 - y0];
        const share = Math.min(Math.max(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy || 1), 0), 1);
        const distance = Math.hypot(x0 + share * dx - x, y0 + share * dy - y) + (place < this.buses ? 0 : 5);
        if (distance < least) [found, least] = [place, distance];
      });
    }
    return found;
  }
}

/** Points every few pixels on a polyline. */
function* along(points) {
  for (let k = 1; k < points.length; k++) {
    const [[x0, y0], [x1, y1]] = [points[k - 1], points[k]];
    const steps = Math.min(Math.ceil(Math.hypot(x1 - x0, y1 - y0) / 9), 80);
    for (let step = 0; step < steps; step++) yield [x0 + ((x1 - x0) * step) / steps, y0 + ((y1 - y0) * step) / steps];
  }
}

/** Boxes, as centre and half sizes, filed by the tiles that they touch. */
class Boxes {
  tiles = new Map();

  *keys([x, y, halfWidth, halfHeight]) {
    for (let i = (x - halfWidth) >> 6; i <= (x + halfWidth) >> 6; i++) {
      for (let j = (y - halfHeight) >> 6; j <= (y + halfHeight) >> 6; j++) yield i * 65536 + j;
    }
  }

  add(box) {
    for (const key of this.keys(box)) (this.tiles.get(key) ?? this.tiles.set(key, []).get(key)).push(box);
  }

  hits(box) {
    const overlaps = ([x, y, w, h]) => Math.abs(x - box[0]) < w + box[2] && Math.abs(y - box[1]) < h + box[3];
    return [...this.keys(box)].reduce((count, key) => count + (this.tiles.get(key) ?? []).filter(overlaps).length, 0);
  }
}
