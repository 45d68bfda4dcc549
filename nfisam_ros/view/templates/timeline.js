// What happened when, on one time axis. A click on it shows the map of that moment.

const SLOTS = 120; // Along the axis. Events in one slot share a mark.

class Timeline {
  constructor(data, seek) {
    this.data = data;
    const { summary, warnings, drops, residuals, beacons } = data;
    const lanes = [
      ["Warnings", "warning", warnings.filter(({ stamp }) => stamp != null)
        .map(({ stamp, text }) => ({ stamp, number: 1, text }))],
      ["Outliers", "outlier", residuals.outliers.map(({ stamp, beacon, error }) =>
        ({ stamp, number: 1, text: `${beacons[beacon].name} read ${misread(error)}` }))],
      ...drops.map(({ kind, cause, bins }) => [`${KINDS[kind] ?? kind} dropped: ${cause}`,
        causeOf(data, cause).fault ? "drop" : "harmless", bins.map(([stamp, number]) => ({ stamp, number }))]),
    ].filter(([, , events]) => events.length);
    const stamps = lanes.flatMap(([, , events]) => events.map(({ stamp }) => stamp));
    this.start = summary.start;
    this.span = Math.max(summary.end, ...stamps) - this.start || 1;
    const tracks = [{ ...summary, name: "" }, ...data.robots].filter(({ trust }) => trust);
    byId("lanes").append(...tracks.map((track) => this.trust(track)), ...lanes.map((lane) => this.events(...lane)), ...beacons.map((beacon) => this.states(beacon)));
    byId("time-axis").textContent = timeAxis(data);
    byId("lanes").onclick = ({ target, clientX }) => {
      const box = target.closest(".track")?.getBoundingClientRect();
      if (box) seek(this.start + (this.span * (clientX - box.left)) / box.width);
    };
  }

  share(stamp) {
    return Math.min(Math.max((stamp - this.start) / this.span, 0), 1);
  }

  mark(kind, left, width, title) {
    const mark = Object.assign(element("i", [], kind), { title });
    Object.assign(mark.style, { left: `${100 * left}%`, width: `${100 * width}%` });
    return mark;
  }

  lane(label, marks) {
    return element("div", [element("div", label, "label"), element("div", marks, "track")], "lane");
  }

  events(label, kind, events) {
    const slots = new Map();
    for (const event of events) {
      const slot = Math.min(Math.floor(SLOTS * this.share(event.stamp)), SLOTS - 1);
      if (!slots.has(slot)) slots.set(slot, []);
      slots.get(slot).push(event);
    }
    const total = (some) => some.reduce((sum, { number }) => sum + number, 0);
    const most = Math.max(...[...slots.values()].map(total));
    return this.lane(label, [...slots].map(([slot, some]) => {
      const lines = some[0].text === undefined
        ? [`${moment(this.data, Math.max(some[0].stamp, this.start))}: ${count(total(some))} dropped`]
        : some.slice(0, 5).map(({ stamp, text }) => `${moment(this.data, stamp)}: ${text}`);
      if (some[0].text && some.length > 5) lines.push(`and ${count(some.length - 5)} more`);
      const mark = this.mark(kind, slot / SLOTS, 1 / SLOTS, lines.join("\n"));
      mark.style.height = `${40 + (60 * total(some)) / most}%`;
      return mark;
    }));
  }

  trust({ name, trust: { changes } }) {
    return this.lane(name ? `Trust: ${name}` : "Trust", changes.map(({ time, trusted, reason }, index) => {
      const left = this.share(time), right = changes[index + 1] ? this.share(changes[index + 1].time) : 1;
      const text = `${moment(this.data, time)}: ${trusted ? "trusted" : `not trusted: ${reason}`}`;
      return this.mark(trusted ? "trusted" : "doubted", left, right - left, text);
    }));
  }

  states(beacon) {
    return this.lane(nameTag(beacon), beacon.states.map(([stamp, resolved], index) => {
      const state = resolved ? "resolved" : "unresolved", next = beacon.states[index + 1];
      const left = this.share(stamp), right = next ? this.share(next[0]) : 1;
      return this.mark(state, left, right - left, `${beacon.name}: ${state} from ${moment(this.data, stamp)}`);
    }));
  }

  show(stamp) {
    byId("lanes").style.setProperty("--now", `${100 * this.share(stamp)}%`);
    const first = elapsed(this.data, this.start), axis = byId("ticks");
    axis.replaceChildren(...ticks(first, first + this.span, axis.clientWidth / 70).map(([time, label]) => {
      const tick = element("span", label);
      tick.style.left = `${(100 * (time - first)) / this.span}%`;
      return tick;
    }));
  }
}
