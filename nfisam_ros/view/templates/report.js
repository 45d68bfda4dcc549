// The page's sections. Text only ever goes in as text nodes, so no name can become markup.

const CALIBRATION = {
  range_scale: ["Range scale", "", 4],
  range_offset: ["Range offset", " m", 3],
  heading_drift: ["Heading drift", " rad/s", 5],
  odometry_scale: ["Odometry's distance scale", "", 4],
  odometry_turn_scale: ["Odometry's turn scale", "", 3],
  heading_drift_per_metre: ["Heading drift by the metre", " rad/m", 5],
  antenna_x: ["Antenna ahead", " m", 3],
  antenna_y: ["Antenna to the left", " m", 3],
  antenna_pattern_cos: ["Antenna pattern, along", " m", 3],
  antenna_pattern_sin: ["Antenna pattern, diagonal", " m", 3],
  range_delay: ["Delay of the ranges", " s", 3],
};

const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
const metres = (number) => (number == null ? "–" : `${number.toFixed(Math.abs(number) < 0.1 ? 3 : 2)} m`);
const duration = (seconds) =>
  seconds < 1 ? `${Number((1000 * seconds).toPrecision(2))} ms` : `${count(Number(seconds.toFixed(1)))} s`;

function element(tag, children = [], className = "") {
  const made = Object.assign(document.createElement(tag), className ? { className } : {});
  made.append(...[children].flat());
  return made;
}

function nameTag({ name, colour }) {
  const tag = element("span", name, "name");
  tag.style.setProperty("--colour", colour);
  return tag;
}

function stateTag({ resolved }) {
  return resolved ? element("span", "resolved", "state resolved") : element("span", "unresolved", "state");
}

const row = (cells, tag = "td") => element("tr", cells.map((cell) => element(tag, cell)));

class Report {
  constructor(data) {
    Object.assign(this, { data, summary: data.summary, painters: [] });
    this.origin = data.timed ? this.summary.start : 0;
    for (const part of ["header", "map", "paths", "beacons", "residuals", "calibration", "updates", "counts"]) {
      this[part]();
    }
    window.onresize = () => this.painters.forEach((paint) => paint());
    window.onresize();
  }

  figure(parent, caption, paint) {
    const canvas = element("canvas"), figcaption = element("figcaption", caption);
    Object.assign(canvas, { role: "img", ariaLabel: figcaption.textContent });
    byId(parent).append(element("figure", [figcaption, canvas]));
    this.painters.push(() => paint(canvas));
  }

  timePlot(canvas, low, high, options = {}) {
    const span = padded(this.summary.start - this.origin, this.summary.end - this.origin, 0.02, 1);
    return new Plot(canvas, [...span, low, high], { xUnit: this.data.timed ? " s" : "", ...options });
  }

  timed(packed) {
    return unpack(packed).map(([stamp, value]) => [stamp - this.origin, value]);
  }

  header() {
    const { summary } = this, { mode = "auto", seed } = summary.settings;
    const beacons = this.data.beacons.filter((beacon) => beacon.final);
    const title = summary.source.split("/").findLast(Boolean) ?? summary.source;
    document.title = `${title} – nfisam`;
    byId("title").textContent = title;
    byId("subtitle").textContent = `nfisam ${summary.nfisam_version} ${summary.command}, ${mode} mode, seed ${seed}`;
    const tiles = [
      ["Trajectory error", summary.trajectory_error != null && metres(summary.trajectory_error)],
      ["Online error", summary.online_error != null && metres(summary.online_error)],
      ["Beacons resolved", `${beacons.filter((beacon) => beacon.final.resolved).length} of ${beacons.length}`],
      ["Robots", this.data.robots.length && count(this.data.robots.length)],
      ["Keyframes", count(summary.keyframes)],
      ["Ranges used", count(summary.counts.ranges.used)],
      ["Length of the log", this.data.timed && duration(summary.end - summary.start)],
      ["Time in updates", duration(summary.update_seconds)],
    ];
    byId("tiles").append(...tiles.filter(([, value]) => value).map(([label, value]) =>
      element("div", [element("dt", label), element("dd", value)])));
  }

  map() {
    if (!this.data.frames.length) {
      byId("map-section").replaceChildren(element("h2", "No map"), element("p", "The run had no keyframe.", "note"));
      return;
    }
    const view = new MapView(this.data);
    this.painters.push(() => view.draw());
  }

  paths() {
    const { truth, trajectory, odometry, robots } = this.data, truePaths = truth?.paths.map(unpack) ?? [];
    const box = boxOf([...[...trajectory, ...odometry].flatMap((path) => unpack(path.points)), ...truePaths.flat()]);
    if (truth) byId("paths-note").append(" The truth, in grey, is aligned to the estimate.");
    byId("robots").append(...robots.map((robot) => row([nameTag(robot), `${count(robot.keyframes)} keyframes`,
      robot.trajectory_error == null ? "" : `error ${metres(robot.trajectory_error)}`])));
    for (const [name, paths, colour] of [["Estimate", trajectory, BLUE], ["Raw odometry", odometry, RED]]) {
      this.figure("paths", nameTag({ name, colour: robots.length ? INK : colour }), (canvas) => {
        const plot = new Plot(canvas, box, { equal: true, xUnit: " m" });
        for (const path of truePaths) plot.line(path, "#c9d1d9", 3);
        for (const path of paths) {
          const points = unpack(path.points);
          plot.line(points, robotNamed(this.data, path.name)?.colour ?? colour, 1.1);
          plot.dots(points.slice(0, 1), INK, 4);
        }
      });
    }
  }

  beacons() {
    const beacons = this.data.beacons.filter((beacon) => beacon.final);
    if (!beacons.length) return byId("beacons").append(row(["No beacon was mapped."]));
    const columns = [
      ["Beacon", (_, beacon) => nameTag(beacon)],
      ["State", stateTag],
      ["x", (final) => metres(final.x)],
      ["y", (final) => metres(final.y)],
      ["Sigma of x", (final) => metres(final.sigma_x)],
      ["Sigma of y", (final) => metres(final.sigma_y)],
    ];
    if (beacons.some(({ final }) => final.z != null)) {
      columns.splice(4, 0, ["z", (final) => metres(final.z)]);
      columns.push(["Sigma of z", (final) => metres(final.sigma_z)]);
    }
    if (beacons.some(({ final }) => final.relative_sigma != null)) {
      columns.push(["Sigma in the map", (final) => metres(final.relative_sigma)]);
    }
    for (const [name, title] of [["height", "Height"], ["range_offset", "Own offset"]]) {
      const cell = (term) => (term ? `${metres(term.value)}${term.sigma ? ` ± ${metres(term.sigma)}` : ", fixed"}` : "–");
      if (beacons.some(({ final }) => final.calibration?.[name])) columns.push([title, (final) => cell(final.calibration?.[name])]);
    }
    if (beacons.some(({ final }) => final.error != null)) columns.push(["Error", (final) => metres(final.error)]);
    if (beacons.some(({ final }) => final.advice)) columns.push(["What would help", (final) => final.advice]);
    byId("beacons").append(row(columns.map(([title]) => title), "th"),
      ...beacons.map((beacon) => row(columns.map(([, cell]) => cell(beacon.final, beacon)))));
  }

  residuals() {
    const series = this.data.beacons.map((beacon) => [beacon, this.timed(beacon.residuals)])
      .filter(([, points]) => points.length);
    if (!series.length) return byId("residuals").append("No range to a resolved beacon.");
    const sizes = series.flatMap(([, points]) => points.map((point) => Math.abs(point[1])));
    const limit = Math.max(Math.min(1.1 * quantile(sizes, 1), 10 * quantile(sizes, 0.5)), 0.01);
    for (const [beacon, points] of series) {
      const errors = points.map((point) => point[1]), median = quantile(errors, 0.5);
      const sigma = 1.4826 * quantile(errors.map((error) => Math.abs(error - median)), 0.5);
      const note = element("small", `median ${metres(median)}, spread ${metres(sigma)}`);
      this.figure("residuals", [nameTag(beacon), note], (canvas) => {
        const plot = this.timePlot(canvas, -1.03 * limit, 1.03 * limit), few = points.length < 60;
        const beyond = points.filter(([, error]) => Math.abs(error) > limit);
        plot.line([[plot.box[0], 0], [plot.box[1], 0]], MUTED, 1);
        plot.dots(points, beacon.colour, few ? 3 : 1.4, few ? 0.9 : 0.5);
        plot.dots(beyond.map(([time, error]) => [time, Math.sign(error) * limit]), INK, 1.4, 0.7);
      });
    }
  }

  calibration() {
    const terms = Object.entries(this.summary.calibration);
    if (!terms.length) byId("calibration-note").textContent = "This run estimates no calibration.";
    for (const [name, { value, sigma }] of terms) {
      const [title, unit, digits] = CALIBRATION[name];
      const frames = this.data.frames.filter((frame) => frame.calibration[name]);
      const curve = (sigmas) => frames.map(({ stamp, calibration }) =>
        [stamp - this.origin, calibration[name][0] + sigmas * calibration[name][1]]);
      const band = [...curve(2), ...curve(-2).reverse()], [, , low, high] = boxOf(band);
      const figure = `${value?.toFixed(digits)}${sigma ? ` ± ${sigma.toFixed(digits)}${unit}` : `${unit}, fixed`}`;
      this.figure("calibration", [element("b", title), element("small", figure)], (canvas) => {
        const plot = this.timePlot(canvas, ...padded(low, high, 0.05, 10 ** (1 - digits)));
        plot.area(band, `${BLUE}28`);
        plot.line(curve(0), BLUE, 1.8);
      });
    }
  }

  updates() {
    const kinds = [
      { name: "With a flow clique", colour: RED, ...this.data.updates.flow },
      { name: "Affine cliques only", colour: BLUE, ...this.data.updates.affine },
    ].filter((kind) => kind.count).map((kind) => ({ ...kind, points: this.timed(kind.points) }));
    if (!kinds.length) return byId("updates").append("No update.");
    const [, , low, high] = boxOf(kinds.flatMap((kind) => kind.points));
    const decades = (bottom, top) => Array.from({ length: Math.floor(top) - Math.ceil(bottom) + 1 }, (_, i) =>
      [Math.ceil(bottom) + i, duration(10 ** (Math.ceil(bottom) + i))]);
    const caption = kinds.flatMap((kind) => [nameTag(kind),
      element("small", `${count(kind.count)}, median ${duration(kind.median)}, worst ${duration(kind.worst)}`)]);
    this.figure("updates", caption, (canvas) => {
      const plot = this.timePlot(canvas, Math.floor(low) - 0.05, Math.ceil(high) + 0.05, { yTicks: decades });
      for (const { points, colour } of kinds) plot.dots(points, colour, points.length < 200 ? 3 : 1.5, 0.6);
    });
  }

  counts() {
    for (const [title, kind] of [["Odometry", "odometry"], ["Ranges", "ranges"], ["Ranges between beacons", "between"]]) {
      if (!this.summary.counts[kind]) continue;
      const { received, used, waiting, dropped } = this.summary.counts[kind];
      const lines = [["Used", used], ...(waiting ? [["Still waiting", waiting]] : []),
        ...Object.entries(dropped).map(([cause, number]) => [`Dropped: ${cause.replaceAll("_", " ")}`, number])];
      const rows = lines.map(([label, number], index) => {
        const bar = element("div", [], index ? "bar" : "bar used");
        bar.style.width = `${(100 * number) / Math.max(received, 1)}%`;
        return row([label, count(number), bar]);
      });
      byId("counts").append(element("table", [row([`${title} received`, count(received), ""], "th"), ...rows]));
    }
    byId("warnings").append(...this.summary.warnings.map((warning) => element("li", warning)));
  }
}

new Report(JSON.parse(byId("data").textContent));
