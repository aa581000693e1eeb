// A series on its diagram: the slider, the worst case, the plots of what is selected, and the live state.
const NO_VALUE = 65535, MOST_METERS = 6, MOST_LIVE_FRAMES = 1200;
const POLL = 400, STALE = 3; // ms between two requests; the least seconds with no snapshot, after which the data has stopped
const [ESTIMATE, SECOND_TRACE] = ["#2166ac", "#8c510a"];

function unpack(packed) {
  const bytes = (text) => {
    const raw = atob(text), found = new Uint8Array(raw.length);
    for (let k = 0; k < raw.length; k++) found[k] = raw.charCodeAt(k);
    return found.buffer;
  };
  const [base, step, steps] = [new Float32Array(bytes(packed.base)), new Float32Array(bytes(packed.step)), new Uint16Array(bytes(packed.steps))];
  return (frame, k) => (steps[frame * base.length + k] === NO_VALUE ? NaN : base[k] + step[k] * steps[frame * base.length + k]);
}

class Timeline {
  constructor(section, scene, history) {
    Object.assign(this, { section, scene, history, frames: history.frames, stored: history.frames.length, columns: {} });
    Object.assign(this, { buses: scene.bars.length / 4, worstMarks: scene.marks, cursors: [], frame: undefined });
    for (const [key, { low, high }] of Object.entries(history.columns)) {
      const lows = unpack(low);
      this.columns[key] = [lows, high ? unpack(high) : lows];
    }
    [this.slider, this.worst, this.clock, this.plots] = ["[type=range]", "[type=checkbox]", "output", ".plots"].map((s) => section.querySelector(s));
    this.slider.max = Math.max(this.frames.length - 1, 0);
    this.slider.oninput = () => this.show(Number(this.slider.value));
    this.worst.onchange = () => this.show(this.worst.checked ? undefined : Number(this.slider.value));
    window.addEventListener("resize", () => this.plot());
  }

  /** The least (side 0) or greatest value of an element in a frame. */
  value(key, frame, k, side) {
    return frame < this.stored ? this.columns[key]?.[side](frame, k) ?? NaN : this.frames[frame].values[key]?.at(-side)[k] ?? NaN;
  }

  /** The same over all frames, if none is given. */
  extreme(key, frame, k, side) {
    if (frame !== undefined) return this.value(key, frame, k, side);
    let found = NaN;
    for (let each = 0; each < this.frames.length; each++) {
      const value = this.value(key, each, k, side);
      if (Number.isNaN(found) || (side ? value > found : value < found)) found = value;
    }
    return found;
  }

  /** Colours, labels and marks the diagram as in a frame, or with none, as in the worst case. */
  show(frame) {
    const { scene, history, buses } = this, get = (key, k, side) => this.extreme(key, frame, k, side);
    const [vm, loading, open, broken] = [[], [], new Set(), []];
    scene.values = scene.names.map((_, place) => {
      const k = place < buses ? place : place - buses;
      if (place < buses) {
        const [low, high] = [get("vm", k, 0), get("vm", k, 1)];
        [vm[place], loading[place]] = [1 - low > high - 1 ? low : high, NaN];
        if (get("broken", k, 1) > 0.5) broken.push(place);
        return this.voltageText(vm[place], history.buses.kv[k]);
      }
      const [one, other] = scene.ends.slice(2 * k, 2 * k + 2);
      [vm[place], loading[place]] = [((vm[one] ?? vm[other]) + (vm[other] ?? vm[one])) / 2, get("loading", k, 1)];
      if (loading[place] > 100) broken.push(place);
      if (get("live", k, frame === undefined ? 1 : 0) < 0.5) open.add(place);
      return open.has(place) ? "open" : this.flowText(Math.max(-get("p_mw", k, 0), get("p_mw", k, 1)), loading[place]);
    });
    for (const [name, values] of [["voltage", vm], ["loading", loading]]) {
      const limits = history.limits[name], colouring = scene.colourings[name];
      const unknown = (place) => open.has(place) || Number.isNaN(vm[place]);
      if (colouring) colouring.classes = values.map((value, place) => (
        unknown(place) ? limits.length + 1 : Number.isNaN(value) ? limits.length + 2 : limits.filter((limit) => value > limit).length));
    }
    const marked = { ...this.frames[frame], violation: broken };
    scene.marks = frame === undefined ? this.worstMarks : Object.entries(scene.markColours).map(([kind, colour]) => ({ kind, colour, at: marked[kind] ?? [] }));
    scene.open = [...open];
    [this.frame, this.worst.checked] = [frame, frame === undefined];
    if (frame !== undefined) this.slider.value = frame;
    const several = frame < this.stored && history.stretch > 1 ? `, the worst of ${history.stretch} snapshots` : "";
    this.clock.textContent = frame === undefined ? "each at its worst" : this.frames[frame].time + several;
    for (const move of this.cursors) move(frame);
    this.viewer.refresh();
  }

  voltageText(vm, kv) {
    if (Number.isNaN(vm)) return "?";
    if (!kv || !this.history.inVolts) return `${vm.toFixed(3)} pu`;
    return kv >= 1 ? `${(vm * kv).toPrecision(4)} kV` : `${(1000 * vm * kv).toFixed(1)} V`;
  }

  flowText(mw, loading) {
    if (Number.isNaN(mw)) return "";
    const { baseMva } = this.history, figure = (value) => (value >= 100 ? value.toFixed(0) : value >= 1 ? value.toPrecision(3) : value.toFixed(2));
    const power = baseMva ? `${(mw / baseMva).toFixed(3)} pu` : mw >= 1 ? `${figure(mw)} MW` : `${figure(1000 * mw)} kW`;
    return Number.isNaN(loading) ? power : `${power}, ${loading.toFixed(0)}%`;
  }

  trace(key, k, name, colour, spread) {
    const side = (end) => this.frames.map((_, frame) => this.value(key, frame, k, end) + (spread ? (2 * end - 1) * 1.96 * this.value(spread, frame, k, 1) : 0));
    return { low: side(0), high: side(1), name, colour, faint: Boolean(spread) };
  }

  /** In each frame, the extreme over all elements. */
  envelope(key, count, side, name, colour) {
    const values = this.frames.map((_, frame) => (this.frames[frame][`${key}${side}`] ??= (() => {
      let found = NaN;
      for (let k = 0; k < count; k++) {
        const value = this.value(key, frame, k, side);
        if (Number.isNaN(found) || (side ? value > found : value < found)) found = value;
      }
      return found;
    })()));
    return { low: values, high: values, name, colour };
  }

  select(place, reading) {
    Object.assign(this, { place, reading });
    this.plot();
    if (place !== undefined) requestAnimationFrame(() => this.plots.firstChild?.scrollIntoView({ block: "nearest" }));
  }

  plot() {
    const { history, buses, place } = this, name = this.scene.names[place], charts = [];
    const withInterval = (key, k) => [this.trace(key, k, "95% interval", ESTIMATE, `${key}_sd`), this.trace(key, k, "estimate", ESTIMATE)];
    if (place === undefined) {
      const traces = [this.envelope("vm", buses, 0, "lowest", SECOND_TRACE), this.envelope("vm", buses, 1, "highest", ESTIMATE)];
      charts.push({ title: "Voltage over time", unit: "p.u.", traces });
      charts.push({ title: "Highest loading over time", unit: "%", traces: [this.envelope("loading", this.scene.names.length - buses, 1, "of any branch", ESTIMATE)], levels: [100] });
    } else if (place < buses) {
      charts.push({ title: `Voltage at bus ${name}`, unit: "p.u.", traces: withInterval("vm", place), levels: [history.buses.vmin[place], history.buses.vmax[place]] });
    } else {
      charts.push({ title: `Loading of ${name}`, unit: "%", traces: withInterval("loading", place - buses), levels: [100] });
      charts.push({ title: `Power into ${name}`, unit: "MW", traces: [this.trace("p_mw", place - buses, "estimate", ESTIMATE)] });
    }
    const { names, tags, units } = history.readings, own = history.readingPlaces.flatMap((at, k) => (at === place && k !== this.reading ? [k] : []));
    const meters = (this.reading === undefined ? own : [this.reading, ...own]).slice(0, MOST_METERS).map((k) => ({
      title: `${names[k]}${tags[k] ? ` (${tags[k]})` : ""}`,
      unit: units[k],
      traces: [this.trace("measured", k, "meter", SECOND_TRACE), this.trace("estimated", k, "estimate", ESTIMATE)],
    }));
    this.plots.style.minHeight = `${this.plots.offsetHeight}px`; // the page must not jump while it is empty
    this.plots.replaceChildren();
    const all = this.reading === undefined ? [...charts, ...meters] : [...meters, ...charts];
    this.cursors = all.map((chart) => plotOverTime(this.plots, this.frames, chart, (frame) => this.show(frame)));
    this.plots.style.minHeight = "";
    for (const move of this.cursors) move(this.frame);
  }

  /** Asks the server for the latest snapshot, for as long as the page is open. */
  async follow() {
    const [banner, age, alarms] = [".live", ".live .age", ".alarms"].map((s) => this.section.querySelector(s));
    let latest, since = performance.now(), number = -1, plotted = 0;
    for (;;) {
      let isOver = false;
      try {
        latest = await (await fetch(`live.json?after=${number}`, { signal: AbortSignal.timeout(5000) })).json();
        since = performance.now() - 1000 * (latest.age ?? 0);
      } catch {
        isOver = true;
      }
      if (!isOver && latest.frame) {
        number = latest.number;
        this.append(latest.frame);
        alarms.replaceChildren();
        for (const { kind, text, place } of latest.alarms) {
          const button = add(alarms, "button", text);
          button.style.borderLeft = `4px solid ${this.scene.markColours[kind]}`;
          if (place !== null) button.onclick = () => this.viewer.goTo(place);
        }
        if (!latest.alarms.length) add(alarms, "p", "None.");
        if (performance.now() - plotted > 2000) { this.plot(); plotted = performance.now(); }
      }
      const seconds = (performance.now() - since) / 1000, isStale = seconds > Math.max(STALE, 3 * (latest?.period ?? 0));
      const data = number < 0 ? "Waiting for data" : `${this.frames.at(-1).time}, ${seconds.toFixed(seconds < 10 ? 1 : 0)} s old`;
      age.textContent = isOver ? `Stopped: ecsim does not answer. Last data: ${data}` : isStale && number >= 0 ? `Stopped: no new data. Last data: ${data}` : `Live: ${data}`;
      banner.classList.toggle("stopped", isOver || isStale);
      await new Promise((resolve) => setTimeout(resolve, isOver ? 5 * POLL : POLL));
    }
  }

  append(frame) {
    const follows = !this.hasFollowed || this.frame === this.frames.length - 1, last = this.frames.at(-1);
    frame.x = !last ? 0 : last.x + (frame.wall > last.wall && last.wall !== null ? (frame.wall - last.wall) / 3600 : 1e-6);
    this.frames.push(frame);
    if (this.frames.length - this.stored > MOST_LIVE_FRAMES) this.frames.splice(this.stored, 1);
    [this.slider.max, this.hasFollowed] = [this.frames.length - 1, true];
    if (follows) this.show(this.frames.length - 1);
  }
}
